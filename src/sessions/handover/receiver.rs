//! The new process's end.

use std::convert::Infallible;
use std::io::{self, ErrorKind};
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use tokio::sync::mpsc;

use super::message::{Answer, Message, Record, Verb};
use crate::json_lines;
use crate::sessions::clock;
use crate::sessions::digest::Digest;
use crate::sessions::entry::{Claim, State, Usage};
use crate::sessions::shared::{Operation, Reply, record};
use crate::sessions::table::Table;

const IN_FLIGHT: usize = 1024;

/// A message about one session, which is answered once our own store has answered.
struct Question {
    table: Arc<Table>,
    digest: Digest,
    proposed: Option<Claim>,
    reply: Option<Reply>,
}

/// Answers the old process until it has gone. `find` gives the table of a pool that has one here.
pub async fn receive(
    socket: UnixStream,
    find: impl Fn(&str) -> Option<Arc<Table>>,
) -> io::Result<Infallible> {
    let (mut reader, mut writer) = json_lines::open(socket)?;
    let (questions, mut in_order) = mpsc::channel(IN_FLIGHT);
    let read = async {
        loop {
            let message: Message = reader.read().await?;
            let question = find(&message.pool).and_then(|table| apply(table, &message));
            let _ = questions.send(question).await;
        }
    };
    let write = async {
        loop {
            let answer = match in_order.recv().await.ok_or(ErrorKind::BrokenPipe)? {
                Some(question) => answer(question).await,
                None => Answer::default(),
            };
            writer.write(&answer).await?;
        }
    };
    tokio::select! {
        ended = read => ended,
        ended = write => ended,
    }
}

fn apply(table: Arc<Table>, message: &Message) -> Option<Question> {
    let (entries, now) = (&table.entries, clock::now());
    let first = message.sessions.first()?;
    let digest = first.digest()?;
    let held = entries.peek(digest, now).map(|(state, _)| state.claim());
    let (mut proposed, mut claim) = (None, first.claim(entries, now));
    let operation = match message.verb {
        Verb::Copy => {
            copy(&table, &message.sessions);
            return None;
        }
        Verb::Propose if held.is_some() => None,
        Verb::Propose => {
            proposed = claim;
            Some(Operation::Propose(claim?))
        }
        Verb::Merge => {
            entries.merge(digest, claim?, first.usage(now), now);
            Some(Operation::Merge)
        }
        Verb::Impose => {
            let claim = claim.as_mut()?;
            if let Some(rival) = held.filter(|held| held.upstream != claim.upstream) {
                claim.rank = claim.rank.max(rival.rank.reissued());
            }
            entries.merge(digest, *claim, first.usage(now), now);
            Some(Operation::Impose(claim.upstream))
        }
        Verb::Remove => {
            entries.remove(digest);
            Some(Operation::Remove)
        }
    };
    Some(Question {
        reply: operation.and_then(|operation| table.send(digest, operation)),
        table,
        digest,
        proposed,
    })
}

fn copy(table: &Table, sessions: &[Record]) {
    let (entries, now, mut is_news) = (&table.entries, clock::now(), false);
    for session in sessions {
        if let (Some(digest), Some(claim)) = (session.digest(), session.claim(entries, now)) {
            is_news |= entries.merge(digest, claim, session.usage(now), now);
        }
    }
    if let Some(store) = table.store.load().as_ref().filter(|_| is_news) {
        store.note_unsaved();
    }
}

async fn answer(question: Question) -> Answer {
    if let Some(reply) = question.reply {
        reply.wait().await;
    }
    let (entries, digest, now) = (&question.table.entries, question.digest, clock::now());
    if let Some(claim) = question.proposed {
        // The store's answer is in memory by now, and if there was none, the proposal stands.
        entries.insert(digest, State::unsaved(claim), Usage::new(now, false), now);
    }
    let held = entries.peek(digest, now);
    Answer {
        claim: held.map(|(state, _)| record::encode(entries, state.claim())),
    }
}
