//! Gets and renews a certificate for each name in the listeners' `acme` (RFC 8555).
//!
//! Each name has a certificate of its own, so that one whose DNS is wrong holds up no other. One
//! task works through the names that are due, one order at a time.

mod authority;
mod board;
mod certificate;
mod challenge;
mod failure;
mod http;
mod renewal;
mod schedule;
mod storage;

use std::collections::BTreeSet;
use std::rc::Rc;

use tokio::task::JoinHandle;

use super::status::Inventory;
use crate::config::{Acme, Config};
use board::{Board, Wanted};
use storage::Storage;

/// Follows the config. Dropping it ends the order that is under way.
pub struct Renewer {
    inventory: Inventory,
    running: Option<Running>,
}

/// The task for one `[acme]` table. It lasts through the reloads that leave that as it is.
struct Running {
    settings: Acme,
    board: Rc<Board>,
    task: JoinHandle<()>,
}

/// What a config asks for, and what its storage holds.
pub struct Prepared(Option<(Acme, Wanted)>);

impl Renewer {
    pub fn new(inventory: Inventory) -> Self {
        Self {
            inventory,
            running: None,
        }
    }

    /// Reads the stored certificates, and contacts no CA.
    pub async fn prepare(&self, config: &Config) -> Result<Prepared, String> {
        let Some(settings) = &config.acme else {
            return Ok(Prepared(None));
        };
        let listeners = config.listeners.iter();
        let names: BTreeSet<_> = listeners.clone().flat_map(|each| &each.acme).collect();
        let storage = Storage::new(settings);
        storage.create().await?;
        let mut wanted = Wanted {
            names: Vec::new(),
            issued: settings.issued.clone(),
            has_plain_listener: listeners.clone().any(|each| each.tls.is_none()),
        };
        for name in names {
            let stored = storage.certificate(name).await?;
            wanted.names.push((name.clone(), stored));
        }
        Ok(Prepared(Some((settings.clone(), wanted))))
    }

    /// Comes before the config's listeners serve, so that they never lack a certificate.
    pub fn commit(&mut self, Prepared(prepared): Prepared) {
        let Some((settings, wanted)) = prepared else {
            self.running = None;
            return board::withdraw(&self.inventory);
        };
        self.running.take_if(|old| old.settings != settings);
        let running = self.running.get_or_insert_with(|| {
            let board = Rc::new(Board::new(self.inventory.clone()));
            let task = tokio::task::spawn_local(renewal::run(settings.clone(), board.clone()));
            Running {
                settings,
                board,
                task,
            }
        });
        running.board.want(wanted);
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.task.abort();
    }
}
