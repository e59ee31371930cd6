//! The stream of changes. Unlike a subscription, it shows when something was missed.

use std::cell::RefCell;

use redis::RedisResult;

use super::connection::Connection;
use crate::sessions::shared::record::{self, Change};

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

    /// Sends only as many pages as there are now. On a busy instance more always come meanwhile,
    /// and it would never get to read the others' changes.
    ///
    /// What cannot be sent stays. Hearing of a change twice does no harm.
    async fn flush(&self, send: impl AsyncFn(&[Change]) -> RedisResult<()>) -> RedisResult<()> {
        let pages = self.0.borrow().len().div_ceil(PAGE);
        for _ in 0..pages {
            let page: Vec<_> = self.0.borrow().iter().take(PAGE).cloned().collect();
            send(&page).await?;
            let mut changes = self.0.borrow_mut();
            if changes.starts_with(&page) {
                changes.drain(..page.len());
            }
        }
        Ok(())
    }
}

impl<'a> Feed<'a> {
    /// Starts at the stream's end.
    pub async fn open(connection: &'a Connection, prefix: &str) -> RedisResult<Self> {
        let mut feed = Self {
            connection,
            key: record::changes_key(prefix),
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

    pub async fn write(&self, outbox: &Outbox) -> RedisResult<()> {
        (outbox.flush(async |page| self.append(page).await.map(drop))).await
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sessions::digest::Digest;

    fn change(number: usize) -> Change {
        Change::Removed(Digest::of(b""), number.to_string())
    }

    fn holding(count: usize) -> Outbox {
        let outbox = Outbox::default();
        (0..count).for_each(|number| outbox.push(change(number)));
        outbox
    }

    #[tokio::test]
    async fn a_flush_ends_although_changes_keep_coming() {
        let (outbox, sent) = (holding(PAGE + 1), RefCell::new(Vec::new()));
        let send = async |page: &[Change]| {
            sent.borrow_mut().push(page.len());
            assert!(sent.borrow().len() < 10, "it never ends");
            outbox.push(Change::Nothing);
            Ok(())
        };
        outbox.flush(send).await.unwrap();
        assert_eq!(*sent.borrow(), [PAGE, 2]);
        assert_eq!(*outbox.0.borrow(), [Change::Nothing]);
    }

    #[test]
    fn a_full_outbox_has_the_others_check_everything() {
        let outbox = holding(LENGTH / 2 + 1);
        assert_eq!(*outbox.0.borrow(), [Change::Everything, change(LENGTH / 2)]);
    }
}
