//! The old process's end.

use std::convert::Infallible;
use std::io::{self, ErrorKind};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;

use super::message::{Answer, Message, Record, Verb};
use crate::json_lines::{self, Reader, Writer};
use crate::sessions::clock::{self, Millis};
use crate::sessions::entries::Entries;
use crate::sessions::entry::{Claim, State, Usage};
use crate::sessions::shared::{Operation, Request, record};
use crate::sessions::successor::Successor;
use crate::sessions::table::Table;

/// Sessions that are copied together. A request may wait behind one such batch.
const BATCH: usize = 256;
const IN_FLIGHT: usize = 1024;
const LONGEST_PERIOD: Duration = Duration::from_secs(5);
/// A copy reads the whole table, so the next waits at least this many times as long as it took.
const REST: u32 = 10;

/// While it lives, the tables go by the new process.
pub struct Sender {
    tables: Vec<Arc<Table>>,
    batches: mpsc::Sender<Batch>,
    /// When the latest whole copy began.
    copied: Option<Millis>,
    cost: Duration,
    link: JoinHandle<io::Result<Infallible>>,
}

type Batch = (Message, oneshot::Sender<()>);

/// Whoever waits for an answer.
enum Waiting {
    Batch(oneshot::Sender<()>),
    Request(Request, Option<Claim>),
}

impl Sender {
    pub(in crate::sessions) fn start(
        tables: Vec<Arc<Table>>,
        socket: UnixStream,
    ) -> io::Result<Self> {
        let (reader, writer) = json_lines::open(socket)?;
        let ((successor, requests), (batches, to_send)) = (Successor::new(), mpsc::channel(1));
        let successor = Arc::new(successor);
        for table in &tables {
            table.successor.store(Some(successor.clone()));
        }
        let link = tokio::task::spawn_local(async move {
            let (waiting, in_order) = mpsc::channel(IN_FLIGHT);
            tokio::select! {
                ended = write(writer, requests, to_send, waiting) => ended,
                ended = read(reader, in_order) => ended,
            }
        });
        Ok(Self {
            tables,
            batches,
            copied: None,
            cost: Duration::ZERO,
            link,
        })
    }

    /// Sends every session, or after that those which were used since the last call.
    pub async fn copy(&mut self) -> io::Result<()> {
        let (began, now) = (Instant::now(), clock::now());
        for table in &self.tables {
            let (entries, since) = (table.entries.clone(), self.copied.unwrap_or(0));
            let used = tokio::task::spawn_blocking(move || {
                let mut used = Vec::new();
                entries.for_each(now, |digest, _, usage| {
                    // A request reads the clock a moment before it writes its entry.
                    if usage.idle(now) <= now - since + 1000 {
                        used.push(digest);
                    }
                });
                used
            });
            for digests in used.await?.chunks(BATCH) {
                let (entries, now) = (&table.entries, clock::now());
                let sessions = digests.iter().filter_map(|&digest| {
                    let (state, usage) = entries.peek(digest, now)?;
                    Some(Record::new(entries, digest, state.claim(), usage, now))
                });
                let (done, is_done) = oneshot::channel();
                let batch = message(entries, Verb::Copy, sessions.collect());
                let _ = self.batches.send((batch, done)).await;
                is_done.await.map_err(|_| ErrorKind::BrokenPipe)?;
            }
        }
        (self.copied, self.cost) = (Some(now), began.elapsed());
        Ok(())
    }

    /// Passes on use, often enough that no session which is in use here expires there.
    pub async fn keep_copying(&mut self) -> Infallible {
        let periods = self.tables.iter().map(|table| table.entries.idle() / 8);
        let period = (periods.map(Duration::from_millis)).fold(LONGEST_PERIOD, Duration::min);
        let mut rest = Duration::ZERO;
        while self.copy().await.is_ok() {
            tokio::time::sleep(period.max(rest)).await;
            rest = self.cost * REST;
        }
        std::future::pending().await
    }
}

impl Drop for Sender {
    fn drop(&mut self) {
        self.link.abort();
        for table in &self.tables {
            table.successor.store(None);
        }
    }
}

async fn write(
    mut writer: Writer,
    mut requests: mpsc::Receiver<Request>,
    mut batches: mpsc::Receiver<Batch>,
    in_order: mpsc::Sender<Waiting>,
) -> io::Result<Infallible> {
    loop {
        let (message, waiting) = tokio::select! {
            Some((message, done)) = batches.recv() => (message, Waiting::Batch(done)),
            Some(request) = requests.recv() => match describe(&request) {
                Some((message, claim)) => (message, Waiting::Request(request, claim)),
                None => continue,
            },
            else => return Err(ErrorKind::BrokenPipe.into()),
        };
        let _ = in_order.send(waiting).await;
        writer.write(&message).await?;
    }
}

/// The message for a request, and the claim in it.
fn describe(request: &Request) -> Option<(Message, Option<Claim>)> {
    let (entries, digest, now) = (&request.entries, request.digest, clock::now());
    let held = || Some(entries.peek(digest, now)?.0.claim());
    let (verb, claim) = match request.operation {
        Operation::Propose(claim) => (Verb::Propose, Some(claim)),
        Operation::Merge => (Verb::Merge, Some(held()?)),
        Operation::Impose(_) => (Verb::Impose, Some(held()?)),
        Operation::Remove => (Verb::Remove, None),
        Operation::Peek => return None,
    };
    let record = match claim {
        Some(claim) => Record::new(entries, digest, claim, Usage::new(now, false), now),
        None => Record::without_claim(digest),
    };
    Some((message(entries, verb, vec![record]), claim))
}

fn message(entries: &Entries, verb: Verb, sessions: Vec<Record>) -> Message {
    Message {
        pool: entries.pool.clone(),
        verb,
        sessions,
    }
}

async fn read(mut reader: Reader, mut in_order: mpsc::Receiver<Waiting>) -> io::Result<Infallible> {
    loop {
        let answer: Answer = reader.read().await?;
        match in_order.recv().await.ok_or(ErrorKind::BrokenPipe)? {
            Waiting::Batch(done) => drop(done.send(())),
            Waiting::Request(request, ours) => {
                let (entries, digest, now) = (&request.entries, request.digest, clock::now());
                let decode = |text: String| record::decode(entries, text.as_bytes(), now);
                if let (Some(ours), Some(theirs)) = (ours, answer.claim.and_then(decode))
                    && theirs != ours
                {
                    let state = State::heard(theirs, now);
                    if !entries.insert(digest, state, Usage::new(now, true), now) {
                        entries.replace(digest, ours, state);
                    }
                }
                let _ = request.reply.send(None);
            }
        }
    }
}
