//! Reading and writing sessions, and bringing memory into line with what the store answers.

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use redis::{Pipeline, RedisResult};
use tokio::task::JoinSet;

use super::connection::Connection;
use super::feed::Outbox;
use crate::sessions::clock::{self, Millis};
use crate::sessions::digest::Digest;
use crate::sessions::entries::Entries;
use crate::sessions::entry::{Claim, State, Usage};
use crate::sessions::names::NameId;
use crate::sessions::shared::client::{Health, Operation};
use crate::sessions::shared::record::{self, Change};

/// Sessions that are sent together. A request's own operation may wait behind one such batch.
const BATCH: usize = 128;

/// Writes a value unless the one held ranks as high or has another format, and returns that one.
const OUTRANK: &str = "
local held = redis.call('GET', KEYS[1])
if held then
  local rank = string.match(held, '^1 (%d+) ')
  if not rank or tonumber(rank) >= tonumber(ARGV[2]) then return held end
end
redis.call('SET', KEYS[1], ARGV[1], 'KEEPTTL')
redis.call('PEXPIRE', KEYS[1], ARGV[3], held and 'GT' or 'NX')
return false";

#[derive(Clone)]
pub struct Store {
    pub connection: Connection,
    pub health: Arc<Health>,
    pub outbox: Rc<Outbox>,
}

/// A claim on its way to the store.
#[derive(Clone, Copy)]
struct Offer {
    digest: Digest,
    claim: Claim,
    lifetime: Millis,
}

impl Store {
    pub async fn perform(
        &self,
        entries: &Entries,
        digest: Digest,
        operation: Operation,
    ) -> RedisResult<Option<Claim>> {
        match operation {
            Operation::Propose(claim) => self.propose(entries, digest, claim).await?,
            Operation::Merge => self.merge(entries, &[digest], None).await?,
            Operation::Impose(upstream) => self.merge(entries, &[digest], Some(upstream)).await?,
            Operation::Remove => {
                // Said even if this fails, since the others' memories are what matters.
                let removed = self
                    .query::<()>(redis::pipe().del(self.key(entries, digest)), 1)
                    .await;
                self.outbox
                    .push(Change::Removed(digest, entries.pool.clone()));
                removed?;
            }
            Operation::Peek => {
                let [held]: [Option<Vec<u8>>; 1] = self
                    .query(redis::pipe().get(self.key(entries, digest)), 1)
                    .await?;
                return Ok(held.and_then(|held| record::decode(entries, &held, clock::now())));
            }
        }
        Ok(None)
    }

    /// Writes back these sessions, renews their expiry, and takes any better claim to them.
    pub async fn merge_all(&self, entries: &Arc<Entries>, digests: &[Digest]) -> RedisResult<()> {
        for batch in digests.chunks(BATCH) {
            if !self.connection.is_cluster() {
                self.merge(entries, batch, None).await?;
                continue;
            }
            let mut merges = JoinSet::new();
            for &digest in batch {
                let (store, entries) = (self.clone(), entries.clone());
                merges.spawn_local(async move { store.merge(&entries, &[digest], None).await });
            }
            merges
                .join_all()
                .await
                .into_iter()
                .collect::<RedisResult<()>>()?;
        }
        Ok(())
    }

    async fn propose(&self, entries: &Entries, digest: Digest, claim: Claim) -> RedisResult<()> {
        let lifetime = lifetime(entries, 0);
        let held = self
            .offer(
                entries,
                &[Offer {
                    digest,
                    claim,
                    lifetime,
                }],
            )
            .await?
            .pop()
            .flatten();
        let now = clock::now();
        let state = held.map_or(State::saved(claim), |held| State::heard(held, now));
        // If the request has stopped waiting, memory has its guess.
        if !entries.insert(digest, state, Usage::new(now, held.is_some()), now) {
            entries.replace(digest, claim, state);
        }
        Ok(())
    }

    async fn merge(
        &self,
        entries: &Entries,
        digests: &[Digest],
        imposed: Option<NameId>,
    ) -> RedisResult<()> {
        let now = clock::now();
        let offer = |&digest: &Digest| {
            let (state, usage) = entries.peek(digest, now)?;
            let (claim, lifetime) = (state.claim(), lifetime(entries, usage.idle(now)));
            Some(Offer {
                digest,
                claim,
                lifetime,
            })
        };
        let offers: Vec<_> = digests.iter().filter_map(offer).collect();
        if offers.is_empty() {
            return Ok(());
        }
        for (mut offer, mut held) in
            std::iter::zip(offers.clone(), self.offer(entries, &offers).await?)
        {
            if let Some(rival) = held.filter(|held| held.upstream != offer.claim.upstream)
                && imposed == Some(offer.claim.upstream)
            {
                let old = offer.claim;
                offer.claim.rank = old.rank.max(rival.rank.reissued());
                entries.replace(offer.digest, old, State::unsaved(offer.claim));
            }
            if held.is_some_and(|held| held.rank < offer.claim.rank) {
                held = self.outrank(entries, offer).await?;
            }
            match held.filter(|&held| held != offer.claim) {
                Some(held) => {
                    entries.replace(offer.digest, offer.claim, State::heard(held, clock::now()));
                }
                None => entries.confirm(offer.digest, offer.claim),
            }
        }
        Ok(())
    }

    /// Stores each claim whose key is free, and returns the claims that were held.
    async fn offer(&self, entries: &Entries, offers: &[Offer]) -> RedisResult<Vec<Option<Claim>>> {
        let mut pipeline = redis::pipe();
        for offer in offers {
            let (key, value) = (
                self.key(entries, offer.digest),
                record::encode(entries, offer.claim),
            );
            pipeline
                .cmd("SET")
                .arg((&key, value, "NX", "GET", "PX", offer.lifetime));
            pipeline
                .cmd("PEXPIRE")
                .arg((&key, offer.lifetime, "GT"))
                .ignore();
        }
        let held: Vec<Option<Vec<u8>>> = self.query(&pipeline, offers.len()).await?;
        let now = clock::now();
        Ok(held
            .into_iter()
            .map(|held| record::decode(entries, &held?, now))
            .collect())
    }

    /// Returns the claim that was held, if that still stands.
    async fn outrank(&self, entries: &Entries, offer: Offer) -> RedisResult<Option<Claim>> {
        let (key, value) = (
            self.key(entries, offer.digest),
            record::encode(entries, offer.claim),
        );
        let mut pipeline = redis::pipe();
        pipeline
            .cmd("EVAL")
            .arg((OUTRANK, 1, key, value, offer.claim.rank.0, offer.lifetime));
        let mut said = Announcement(
            &self.outbox,
            Some(Change::Moved(offer.digest, entries.pool.clone())),
        );
        let [held]: [Option<Vec<u8>>; 1] = self.query(&pipeline, 1).await?;
        said.1.take_if(|_| held.is_some());
        Ok(held.and_then(|held| record::decode(entries, &held, clock::now())))
    }

    async fn query<T: redis::FromRedisValue>(
        &self,
        pipeline: &Pipeline,
        sessions: usize,
    ) -> RedisResult<T> {
        self.health.operations.fetch_add(sessions as u64, Relaxed);
        self.connection.query(pipeline).await.inspect_err(|_| {
            self.health.errors.fetch_add(1, Relaxed);
            self.health.is_behind.store(true, Relaxed);
        })
    }

    fn key(&self, entries: &Entries, digest: Digest) -> String {
        record::key(&self.health.settings.prefix, &entries.pool, digest)
    }
}

/// A write whose answer is lost, or no longer awaited, may have happened, so it is announced too.
struct Announcement<'a>(&'a Outbox, Option<Change>);

impl Drop for Announcement<'_> {
    fn drop(&mut self) {
        if let Some(change) = self.1.take() {
            self.0.push(change);
        }
    }
}

/// Use is passed on once in each eighth of `idle`, so an entry is given a quarter more than it needs.
fn lifetime(entries: &Entries, unused_for: Millis) -> Millis {
    entries.idle().saturating_sub(unused_for) + entries.idle() / 4 + 1
}
