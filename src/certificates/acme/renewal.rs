//! The task that waits for a name to fall due, and then gets its certificate.

use std::rc::Rc;
use std::time::{Duration, SystemTime};

use humantime::format_rfc3339_seconds as timestamp;
use tokio::time::timeout;
use tracing::{info, warn};

use super::authority::Authority;
use super::board::{Board, Entry};
use super::certificate::Certificate;
use super::failure::Failure;
use super::schedule::renewal_time;
use super::storage::Storage;
use crate::config::Acme;

/// Timers stand still while a machine is suspended, and certificates go on ageing.
const LONGEST_SLEEP: Duration = Duration::from_secs(60);

struct Renewal {
    board: Rc<Board>,
    storage: Storage,
    authority: Authority,
}

pub async fn run(settings: Acme, board: Rc<Board>) {
    let mut renewal = Renewal {
        board: board.clone(),
        storage: Storage::new(&settings),
        authority: Authority::new(settings),
    };
    while let Some((name, entry, due)) = board.next() {
        if let Ok(wait) = due.duration_since(SystemTime::now()) {
            let _ = timeout(wait.min(LONGEST_SLEEP), board.reloaded.notified()).await;
            continue;
        }
        match renewal.attempt(&name, entry).await {
            Ok(certificate) => {
                board.succeeded(&name);
                let expires = timestamp(certificate.validity.end);
                info!(name, %expires, "obtained a certificate");
            }
            Err(failure) => {
                let retry = board.failed(&name, &failure);
                let retry = retry.map(|time| timestamp(time).to_string());
                warn!(
                    name,
                    error = failure.message,
                    retry,
                    "cannot obtain a certificate"
                );
            }
        }
    }
}

impl Renewal {
    async fn attempt(&mut self, name: &str, entry: Entry) -> Result<Certificate, Failure> {
        let is_fresh = |each: &Certificate| renewal_time(each.validity) > SystemTime::now();
        // The process that this one replaced may have stored one since start-up. Trouble with the
        // storage must not stop an order, and shows when its result is saved.
        let stored = self.storage.certificate(name).await.ok().flatten();
        let stored = stored.filter(|stored| entry.is_outdone_by(stored));
        let certificate = match stored.or(entry.certificate).filter(is_fresh) {
            Some(at_hand) => at_hand,
            None => {
                let (storage, board) = (&self.storage, &self.board);
                let order = self.authority.order(name, entry.method, storage, board);
                let outcome = order.await;
                board.offer(None);
                outcome?
            }
        };
        self.board.serve(name, certificate.clone());
        let saved = self.storage.save_certificate(name, &certificate).await;
        saved.map_err(|error| format!("the new certificate serves, but is not stored: {error}"))?;
        self.board.saved(name);
        // As a failure it backs off, where a success would be followed by another order at once.
        if !is_fresh(&certificate) {
            return Err("the new certificate is already due for renewal; check the clock".into());
        }
        Ok(certificate)
    }
}
