//! `[store] file`: the tables of one instance, kept across restarts by a thread of their own.

mod disk;
pub(super) mod format;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::{Duration, Instant, SystemTime};

use tokio::sync::{oneshot, watch};
use tracing::{error, info};

use super::entries::Entries;
use super::status::StoreStatus;

/// Under a minute, with room for the save itself.
const PERIOD: Duration = Duration::from_secs(45);
/// How long a stop waits for a disk that hangs.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(20);

pub struct SessionFile {
    path: PathBuf,
    commands: Sender<Command>,
    status: watch::Receiver<StoreStatus>,
}

enum Command {
    Keep(Vec<Arc<Entries>>),
    Close(oneshot::Sender<()>),
}

struct Saver {
    path: PathBuf,
    tables: Vec<Arc<Entries>>,
    /// Until then, whatever is at `path` is not ours to replace.
    is_loaded: bool,
    status: watch::Sender<StoreStatus>,
}

impl SessionFile {
    /// Loads the file into `tables`. Nothing is saved before [`Self::keep`].
    pub async fn open(path: PathBuf, tables: Vec<Arc<Entries>>) -> io::Result<Arc<Self>> {
        let ((commands, received), (loaded, is_loaded)) = (mpsc::channel(), oneshot::channel());
        let (sender, status) = watch::channel(StoreStatus {
            kind: "file",
            up: true,
            instances: 1,
            ..StoreStatus::default()
        });
        let mut saver = Saver {
            path: path.clone(),
            tables,
            is_loaded: false,
            status: sender,
        };
        std::thread::Builder::new()
            .name("ringway-file".into())
            .spawn(move || {
                saver.load();
                let _ = loaded.send(());
                saver.run(&received);
            })?;
        let _ = is_loaded.await;
        Ok(Arc::new(Self {
            path,
            commands,
            status,
        }))
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Says which tables are saved from now on.
    pub fn keep(&self, tables: Vec<Arc<Entries>>) {
        let _ = self.commands.send(Command::Keep(tables));
    }

    pub fn status(&self) -> StoreStatus {
        self.status.borrow().clone()
    }

    /// Saves the file, and then no more until [`Self::keep`].
    pub async fn close(&self) {
        let (saved, is_saved) = oneshot::channel();
        let _ = self.commands.send(Command::Close(saved));
        if tokio::time::timeout(CLOSE_TIMEOUT, is_saved).await.is_err() {
            error!(file = %self.path.display(), "gave up waiting for the session file to be saved");
        }
    }
}

impl Saver {
    fn run(&mut self, commands: &Receiver<Command>) {
        while let Ok(command) = commands.recv() {
            if let Command::Keep(tables) = command {
                self.tables = tables;
                self.save_until_closed(commands);
            }
        }
    }

    fn save_until_closed(&mut self, commands: &Receiver<Command>) {
        // The first save comes at once, so that a path that cannot be written is reported now.
        let mut due = Instant::now()
            + if self.is_loaded {
                Duration::ZERO
            } else {
                PERIOD
            };
        loop {
            match commands.recv_timeout(due.saturating_duration_since(Instant::now())) {
                Ok(Command::Keep(tables)) => self.tables = tables,
                Ok(Command::Close(saved)) => {
                    self.save();
                    let _ = saved.send(());
                    return;
                }
                Err(RecvTimeoutError::Timeout) => {
                    due = Instant::now() + PERIOD;
                    self.save();
                }
                Err(RecvTimeoutError::Disconnected) => return,
            }
        }
    }

    fn load(&mut self) {
        match disk::load(&self.path, &self.tables) {
            Ok(()) => self.is_loaded = true,
            Err(error) => self.fail(
                "cannot load the session file, so it will not be replaced",
                &error,
            ),
        }
    }

    fn save(&mut self) {
        if !self.is_loaded {
            self.load();
        }
        if !self.is_loaded {
            return;
        }
        if let Err(error) = disk::save(&self.path, &self.tables) {
            return self.fail(
                "cannot save the session file; sessions stay in memory",
                &error,
            );
        }
        self.status.send_modify(|status| {
            if status.error.take().is_some() {
                info!(file = %self.path.display(), "saved the session file again");
            }
            (status.up, status.last_saved) = (true, Some(SystemTime::now()));
            status.operations += 1;
        });
    }

    fn fail(&self, message: &str, error: &io::Error) {
        error!(file = %self.path.display(), %error, "{message}");
        self.status.send_modify(|status| {
            (status.up, status.error) = (false, Some(error.to_string()));
            status.errors += 1;
        });
    }
}
