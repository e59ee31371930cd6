//! One worker's thread.

use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::runtime::{Builder, LocalOptions};
use tokio::sync::mpsc;
use tokio::task::spawn_local;
use tokio::time::sleep;

use super::accept;
use super::connection::Connections;
#[cfg(feature = "http3")]
use super::http3;
use super::wakers::Wakers;
use super::workers::{Command, Workers};
use crate::proxy::Worker;

/// How often expired upstream connections are closed, and an idle worker lets old snapshots go.
const SWEEP: Duration = Duration::from_secs(1);

/// How often a draining worker looks whether it is done.
const DRAIN_POLL: Duration = Duration::from_millis(5);

/// Tasks run between two looks for new events. tokio's 61 makes for needlessly many system calls.
const TASKS_PER_POLL: u32 = 512;

/// Starts a worker, which holds `alive` until its connections are closed and its log is flushed.
pub fn spawn(
    id: usize,
    workers: Arc<Workers>,
    inbox: mpsc::UnboundedReceiver<Command>,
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
                    runtime.block_on(work(id, workers, inbox));
                }
                Err(error) => drop(report.send(Err(error))),
            }
        })?;
    started.recv().map_err(io::Error::other)?
}

async fn work(id: usize, workers: Arc<Workers>, mut inbox: mpsc::UnboundedReceiver<Command>) {
    let worker = Rc::new(Worker::new(
        id,
        workers.snapshots.clone(),
        workers.stats.clone(),
        workers.access.writer(),
    ));
    let connections = Rc::new(Connections {
        worker: worker.clone(),
        workers,
        tasks: Wakers::default(),
    });
    spawn_local(housekeep(worker.clone()));
    while let Some(command) = inbox.recv().await {
        match command {
            Command::Accept { port, stop, alive } => drop(spawn_local(accept::run(
                connections.clone(),
                port,
                stop,
                alive,
            ))),
            Command::Serve(accepted) => connections.spawn(accepted),
            #[cfg(feature = "http3")]
            Command::AcceptQuic { port, alive } => http3::spawn_acceptor(&connections, port, alive),
            #[cfg(feature = "http3")]
            Command::ServeQuic(accepted) => http3::spawn_connection(&connections, accepted),
            Command::Drain { idle_grace } => {
                worker.idle_grace.set(idle_grace);
                break;
            }
            Command::Stop => return,
        }
    }
    worker.is_draining.set(true);
    connections.tasks.wake_all();
    let drained = async {
        while !worker.is_idle() {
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
            worker.local().sweep(Instant::now());
        }
    };
    tokio::join!(sweep, worker.access.run());
}
