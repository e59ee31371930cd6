//! One worker's thread.

use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use tokio::runtime::{Builder, LocalOptions};
use tokio::sync::{mpsc, oneshot};
use tokio::task::spawn_local;
use tokio::time::sleep;

use super::accept::{self, Accepted};
use super::census::Census;
use super::connection;
use super::drain::Drain;
use super::listen::Port;
use crate::proxy::Worker;
use crate::routing::Snapshot;
use crate::telemetry::AccessLog;
use crate::telemetry::stats::ServerStats;

/// How often expired upstream connections are closed, and an idle worker lets old snapshots go.
const SWEEP: Duration = Duration::from_secs(1);

/// How often a draining worker looks whether it is done.
const DRAIN_POLL: Duration = Duration::from_millis(5);

/// Tasks run between two looks for new events. tokio's 61 makes for needlessly many system calls.
const TASKS_PER_POLL: u32 = 512;

/// What all workers share.
pub struct Crew {
    pub orders: Vec<mpsc::UnboundedSender<Order>>,
    pub census: Census,
    pub snapshots: Arc<ArcSwap<Snapshot>>,
    pub stats: Arc<ServerStats>,
    pub access: AccessLog,
}

pub enum Order {
    /// Accept from `port` until `stop` closes, and hold `alive` until then.
    Accept {
        port: Arc<Port>,
        stop: oneshot::Receiver<()>,
        alive: mpsc::Sender<()>,
    },
    Serve(Accepted),
    /// End once nothing is open.
    Drain,
    Stop,
}

/// What the connections on one thread share.
pub struct Local {
    pub worker: Rc<Worker>,
    pub crew: Arc<Crew>,
    pub drain: Drain,
}

impl Crew {
    pub fn send(&self, worker: usize, order: Order) {
        // A worker that has ended needs no orders.
        let _ = self.orders[worker].send(order);
    }

    pub fn send_all(&self, order: impl Fn() -> Order) {
        (0..self.orders.len()).for_each(|worker| self.send(worker, order()));
    }
}

/// Starts a worker, which holds `alive` until its connections are closed and its log is flushed.
pub fn spawn(
    id: usize,
    crew: Arc<Crew>,
    inbox: mpsc::UnboundedReceiver<Order>,
    alive: mpsc::Sender<()>,
) -> io::Result<()> {
    let (report, started) = std::sync::mpsc::channel();
    std::thread::Builder::new()
        .name(format!("ringway-{id}"))
        .spawn(move || {
            let _alive = alive;
            match Builder::new_current_thread()
                .enable_all()
                .event_interval(TASKS_PER_POLL)
                .build_local(LocalOptions::default())
            {
                Ok(runtime) => {
                    let _ = report.send(Ok(()));
                    runtime.block_on(work(id, crew, inbox));
                }
                Err(error) => drop(report.send(Err(error))),
            }
        })?;
    started.recv().map_err(io::Error::other)?
}

async fn work(id: usize, crew: Arc<Crew>, mut inbox: mpsc::UnboundedReceiver<Order>) {
    let worker = Rc::new(Worker::new(
        id,
        crew.snapshots.clone(),
        crew.stats.clone(),
        crew.access.writer(),
    ));
    let local = Rc::new(Local {
        worker: worker.clone(),
        crew,
        drain: Drain::default(),
    });
    spawn_local(housekeep(worker.clone()));
    while let Some(order) = inbox.recv().await {
        match order {
            Order::Accept { port, stop, alive } => {
                drop(spawn_local(accept::run(local.clone(), port, stop, alive)))
            }
            Order::Serve(accepted) => connection::spawn(&local, accepted),
            Order::Drain => break,
            Order::Stop => return,
        }
    }
    worker.draining.set(true);
    local.drain.wake_all();
    let drained = async {
        while worker.counters().open.get() > 0 || worker.has_copies_in_flight() {
            sleep(DRAIN_POLL).await;
        }
    };
    tokio::select! {
        () = drained => {}
        _stop = inbox.recv() => {}
    }
}

async fn housekeep(worker: Rc<Worker>) {
    let sweep = async {
        loop {
            sleep(SWEEP).await;
            worker.view().sweep(Instant::now());
        }
    };
    tokio::join!(sweep, worker.access.run());
}
