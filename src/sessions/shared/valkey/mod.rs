//! The store's thread: it keeps a connection, and serves the requests' operations over it.

mod connection;
mod feed;
mod reports;
mod store;
mod upkeep;

use std::cell::{Cell, RefCell};
use std::convert::Infallible;
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use redis::RedisResult;
use tokio::runtime::{Builder, LocalOptions};
use tokio::sync::{Semaphore, mpsc, oneshot, watch};
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

use self::connection::Connection;
use self::feed::Outbox;
use self::store::Store;
use self::upkeep::Upkeep;
use super::client::{Client, Health, Inbox, Request};
use super::instances::Pools;
use crate::config;

/// How long a start or a reload waits for a new store, so that its first requests need not guess.
const FIRST_CONNECTION: Duration = Duration::from_secs(1);
const RECONNECT: Duration = Duration::from_millis(250);
const LAST_WRITES: Duration = Duration::from_secs(2);
const IN_FLIGHT: usize = 1024;

/// Fails only if no thread can be started. A store that is down is tried again until it is up.
pub async fn connect(settings: &config::Redis) -> io::Result<Arc<Client>> {
    let ((client, inbox), (tried, has_tried)) = (Client::new(settings), oneshot::channel());
    let thread = move || {
        let runtime = Builder::new_current_thread()
            .enable_all()
            .thread_name("ringway-store")
            .build_local(LocalOptions::default());
        match runtime {
            Ok(runtime) => {
                runtime.block_on(run(inbox, tried));
                runtime.shutdown_background();
            }
            Err(error) => drop(tried.send(Err(error))),
        }
    };
    std::thread::Builder::new()
        .name("ringway-store".into())
        .spawn(thread)?;
    if let Ok(Ok(result)) = timeout(FIRST_CONNECTION, has_tried).await {
        result?;
    }
    Ok(Arc::new(client))
}

struct Supervisor {
    health: Arc<Health>,
    pools: watch::Receiver<Option<Pools>>,
    outbox: Rc<Outbox>,
    /// `None` while there is no connection.
    store: RefCell<Option<Store>>,
    tried: Cell<Option<oneshot::Sender<io::Result<()>>>>,
}

async fn run(inbox: Inbox, tried: oneshot::Sender<io::Result<()>>) {
    let Inbox {
        requests,
        pools,
        mut closing,
        health,
    } = inbox;
    let supervisor = Supervisor {
        health,
        pools,
        outbox: Rc::default(),
        store: None.into(),
        tried: Some(tried).into(),
    };
    tokio::select! {
        never = supervisor.stay_connected() => match never {},
        () = supervisor.serve(requests) => {}
        _ = closing.changed() => {}
    }
    // After a reload, the store that took this one's place gets everything.
    if let Some(store) = supervisor.store.take().filter(|_| *closing.borrow()) {
        let upkeep = Upkeep::new(&store, supervisor.pools);
        let _ = timeout(LAST_WRITES, upkeep.finish()).await;
    }
}

impl Supervisor {
    async fn serve(&self, mut requests: mpsc::Receiver<Request>) {
        let room = Arc::new(Semaphore::new(IN_FLIGHT));
        while let Ok(permit) = room.clone().acquire_owned().await
            && let Some(request) = requests.recv().await
        {
            // The next connection writes back everything.
            let Some(store) = self.store.borrow().clone() else {
                continue;
            };
            tokio::task::spawn_local(async move {
                let Request {
                    entries,
                    digest,
                    operation,
                    sent,
                    reply,
                } = request;
                if let Ok(claim) = store.perform(&entries, digest, operation).await {
                    if sent.elapsed() < store.health.settings.timeout {
                        store.health.note_timely();
                    }
                    let _ = reply.send(claim);
                }
                drop(permit);
            });
        }
    }

    async fn stay_connected(&self) -> Infallible {
        let (settings, mut is_reported) = (&self.health.settings, false);
        loop {
            let Err(error) = self.use_one_connection().await;
            let error = connection::describe(settings, &error);
            // One line for each outage.
            if self.store.take().is_some() || !is_reported {
                is_reported = true;
                warn!(
                    store = %settings.nodes[0],
                    error,
                    "the session store is down; using the sessions in memory, and hashing for the rest"
                );
            }
            self.health.error.store(Some(Arc::new(error)));
            self.health.errors.fetch_add(1, Relaxed);
            self.note_tried();
            sleep(RECONNECT).await;
        }
    }

    async fn use_one_connection(&self) -> RedisResult<Infallible> {
        let store = Store {
            connection: Connection::open(&self.health.settings).await?,
            health: self.health.clone(),
            outbox: self.outbox.clone(),
        };
        let on_ready = || {
            self.store.replace(Some(store.clone()));
            self.health.error.store(None);
            info!(store = %self.health.settings.nodes[0], "connected to the session store");
            self.note_tried();
        };
        Upkeep::new(&store, self.pools.clone()).run(on_ready).await
    }

    fn note_tried(&self) {
        if let Some(tried) = self.tried.take() {
            let _ = tried.send(Ok(()));
        }
    }
}
