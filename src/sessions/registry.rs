//! Every pool's table and the store, through start, reloads and shutdown.

use std::collections::HashMap;
use std::os::unix::net::UnixStream;
use std::sync::mpsc::{self, SyncSender};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use arc_swap::ArcSwapOption;

use super::entries::Entries;
use super::file::SessionFile;
use super::handover::{self, Sender};
use super::pool::PoolSessions;
use super::shared::{self, Client};
use super::status::StoreStatus;
use super::sweeper;
use super::table::Table;
use crate::config::{self, Config};

/// It starts no thread until a pool has `sessions`. No request takes its lock.
#[derive(Clone, Default)]
pub struct Sessions(Arc<Mutex<Registry>>);

#[derive(Default)]
struct Registry {
    tables: HashMap<String, Arc<Table>>,
    sweeper: Option<SyncSender<()>>,
    store: Store,
    /// What every table sees of `store`.
    client: Arc<ArcSwapOption<Client>>,
}

#[derive(Clone, Default)]
enum Store {
    #[default]
    Memory,
    File(Arc<SessionFile>),
    Shared(Arc<Client>),
}

/// A config's settings and store, ready to take effect.
pub struct Prepared {
    pools: Vec<Arc<config::Pool>>,
    store: Store,
}

/// The session file while an upgrade is tried. Dropping this resumes the saves.
pub struct PausedFile(Sessions);

impl Sessions {
    /// Does what can fail or take time. A store that is down, or a damaged file, is no failure.
    pub async fn prepare(&self, config: &Config) -> Result<Prepared, String> {
        let pools = config.pools.iter().filter(|pool| pool.sessions.is_some());
        let pools: Vec<_> = pools.cloned().collect();
        if pools.is_empty() {
            let store = Store::Memory;
            return Ok(Prepared { pools, store });
        }
        let failed = |error| format!("cannot start the session table: {error}");
        self.start_sweeper().map_err(failed)?;
        let current = self.lock().store.clone();
        let store = match (&config.store, &current) {
            (config::Store::Memory, _) => Store::Memory,
            (config::Store::File(path), Store::File(file)) if file.path() == path => current,
            (config::Store::File(path), _) => {
                let tables = pools.iter().filter_map(|pool| self.table(pool));
                let tables = tables.map(|table| table.entries.clone()).collect();
                Store::File(
                    SessionFile::open(path.clone(), tables)
                        .await
                        .map_err(failed)?,
                )
            }
            (config::Store::Redis(new), Store::Shared(old)) if old.settings() == new => current,
            (config::Store::Redis(new), _) => {
                Store::Shared(shared::connect(new).await.map_err(failed)?)
            }
        };
        Ok(Prepared { pools, store })
    }

    /// A pool's table, which is the same for as long as a pool of that name has `sessions`.
    /// `None` for other pools, and before [`Self::prepare`].
    pub fn table(&self, pool: &config::Pool) -> Option<Arc<Table>> {
        let (settings, mut registry) = (pool.sessions.as_ref()?, self.lock());
        let (sweeper, store) = (registry.sweeper.clone()?, registry.client.clone());
        let table = registry.tables.entry(pool.name.clone()).or_insert_with(|| {
            let entries = Arc::new(Entries::new(&pool.name, settings, sweeper));
            Arc::new(Table {
                entries,
                store,
                successor: None.into(),
            })
        });
        Some(table.clone())
    }

    pub fn commit(&self, prepared: Prepared) {
        let mut tables = HashMap::new();
        for pool in &prepared.pools {
            if let (Some(table), Some(settings)) = (self.table(pool), &pool.sessions) {
                table.entries.configure(settings);
                tables.insert(pool.name.clone(), table);
            }
        }
        let mut registry = self.lock();
        registry.tables = tables;
        registry.client.store(match &prepared.store {
            Store::Shared(client) => Some(client.clone()),
            Store::Memory | Store::File(_) => None,
        });
        if let Store::File(file) = &prepared.store {
            file.keep(registry.entries());
        }
        registry.store = prepared.store;
    }

    /// Takes the pools of the snapshot that is about to be swapped in.
    pub fn publish<'a>(&self, pools: impl IntoIterator<Item = &'a PoolSessions>) {
        let pools = pools
            .into_iter()
            .map(|pool| (pool.entries().clone(), pool.publish()));
        let pools = pools.collect();
        if let Store::Shared(client) = &self.lock().store {
            client.publish(pools);
        }
    }

    /// `None` if sessions live in memory alone.
    pub fn store_status(&self) -> Option<StoreStatus> {
        match &self.lock().store {
            Store::Memory => None,
            Store::File(file) => Some(file.status()),
            Store::Shared(client) => Some(client.status()),
        }
    }

    /// Saves the file, or gives the store what it lacks.
    pub async fn shutdown(&self) {
        let store = self.lock().store.clone();
        match store {
            Store::Memory => {}
            Store::File(file) => file.close().await,
            Store::Shared(client) => client.close().await,
        }
    }

    /// Saves the file, if there is one, and leaves it to a new process.
    pub async fn pause_file(&self) -> PausedFile {
        let (paused, store) = (PausedFile(self.clone()), self.lock().store.clone());
        if let Store::File(file) = store {
            file.close().await;
        }
        paused
    }

    /// Makes the process at the other end of `link` the one that decides for every table.
    pub fn hand_over(&self, link: UnixStream) -> std::io::Result<Sender> {
        Sender::start(self.lock().tables.values().cloned().collect(), link)
    }

    /// The other end of [`Self::hand_over`]. It returns once the old process has gone.
    pub async fn inherit(&self, link: UnixStream) {
        let _ = handover::receive(link, |pool| self.lock().tables.get(pool).cloned()).await;
    }

    fn start_sweeper(&self) -> std::io::Result<()> {
        let mut registry = self.lock();
        if registry.sweeper.is_none() {
            let ((wake, woken), weak) = (mpsc::sync_channel(1), Arc::downgrade(&self.0));
            sweeper::start(
                move || Some(Self(Weak::upgrade(&weak)?).lock().entries()),
                woken,
            )?;
            registry.sweeper = Some(wake);
        }
        Ok(())
    }

    fn lock(&self) -> MutexGuard<'_, Registry> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl PausedFile {
    /// The new process has taken over, so this one must never save again.
    pub fn give_up(self) {
        let mut registry = self.0.lock();
        if let Store::File(_) = registry.store {
            registry.store = Store::Memory;
        }
    }
}

impl Drop for PausedFile {
    fn drop(&mut self) {
        let registry = self.0.lock();
        if let Store::File(file) = &registry.store {
            file.keep(registry.entries());
        }
    }
}

impl Registry {
    fn entries(&self) -> Vec<Arc<Entries>> {
        self.tables
            .values()
            .map(|table| table.entries.clone())
            .collect()
    }
}
