//! The stream of changes. Unlike a subscription, it shows when something was missed.

use std::cell::RefCell;

use redis::RedisResult;

use super::connection::Connection;
use crate::sessions::shared::record::Change;

/// What the store keeps. An instance that falls further behind checks all that it remembers.
const LENGTH: usize = 100_000;
const PAGE: usize = 1000;

/// Changes made here that the others have yet to be told of.
#[derive(Default)]
pub struct Outbox(RefCell<Vec<Change>>);

pub struct Feed<'a> {
    connection: &'a Connection,
    key: String,
    /// The id of the last entry read.
    cursor: String,
}

impl Outbox {
    pub fn push(&self, change: Change) {
        let mut changes = self.0.borrow_mut();
        if changes.len() >= LENGTH / 2 {
            *changes = vec![Change::Everything];
        }
        changes.push(change);
    }
}

impl<'a> Feed<'a> {
    /// Starts at the stream's end.
    pub async fn open(connection: &'a Connection, prefix: &str) -> RedisResult<Self> {
        let mut feed = Self {
            connection,
            key: format!("{prefix}:changes"),
            cursor: String::new(),
        };
        feed.mark().await?;
        Ok(feed)
    }

    /// The next changes, which are none once it has caught up.
    pub async fn read(&mut self) -> RedisResult<Vec<Change>> {
        let mut pipeline = redis::pipe();
        pipeline
            .cmd("XRANGE")
            .arg((&self.key, &self.cursor, "+", "COUNT", PAGE));
        let [page]: [Vec<(String, Vec<String>)>; 1] = self.connection.query(&pipeline).await?;
        let mut page = page.into_iter();
        // The store was emptied, or has trimmed the stream past our place.
        if page.next().is_none_or(|(id, _)| id != self.cursor) {
            self.mark().await?;
            return Ok(vec![Change::Everything]);
        }
        let changes = page.map(|(id, fields)| {
            self.cursor = id;
            fields
                .get(1)
                .map_or(Change::Nothing, |text| Change::parse(text))
        });
        Ok(changes.collect())
    }

    /// What cannot be sent stays in the outbox. Hearing of a change twice does no harm.
    pub async fn write(&self, outbox: &Outbox) -> RedisResult<()> {
        loop {
            let page: Vec<_> = outbox.0.borrow().iter().take(PAGE).cloned().collect();
            if page.is_empty() {
                return Ok(());
            }
            self.append(&page).await?;
            let mut changes = outbox.0.borrow_mut();
            if changes.starts_with(&page) {
                changes.drain(..page.len());
            }
        }
    }

    async fn mark(&mut self) -> RedisResult<()> {
        self.cursor = self.append(&[Change::Nothing]).await?.concat();
        Ok(())
    }

    async fn append(&self, changes: &[Change]) -> RedisResult<Vec<String>> {
        let mut pipeline = redis::pipe();
        for change in changes {
            pipeline.cmd("XADD").arg((
                &self.key,
                "MAXLEN",
                "~",
                LENGTH,
                "*",
                "change",
                change.to_string(),
            ));
        }
        self.connection.query(&pipeline).await
    }
}
