//! The process from its first signal handler to its exit.

use std::pin::pin;
use std::time::Duration;

use futures_util::future::{FusedFuture, FutureExt};
use tokio::runtime::{Builder, LocalOptions};
use tokio::sync::oneshot;
use tokio::time::sleep;
use tracing::{info, warn};

use super::controller::Controller;
use super::handle::{Handle, Phase};
use super::reload::{ReloadError, Reloadable};
use super::signals::{ChangeSignals, StopSignals};
use super::source::{Loaded, Source};
use super::systemd;
use super::upgrade::{Predecessor, Successor};
use crate::telemetry::{AccessLog, Logging};

enum End {
    Stopped { is_graceful: bool },
    Replaced(Successor),
}

/// Serves until a stop signal or an upgrade. It fails only in starting, for a reason that would fail a reload.
///
/// `admin` is called on the control thread's runtime, so it may spawn local tasks.
pub fn run<A: Reloadable>(
    source: Source,
    admin: impl FnOnce(Handle) -> A,
) -> Result<(), ReloadError> {
    let runtime = Builder::new_current_thread()
        .enable_all()
        .thread_name("ringway-build")
        // Rebuilds come one at a time, and must not wait for a file or a credential plugin.
        .max_blocking_threads(16)
        .build_local(LocalOptions::default())
        .map_err(|error| ReloadError::refused(format_args!("cannot start: {error}")))?;
    let result = runtime.block_on(start(source, admin));
    // A rebuild or a read that is still under way is of no more use.
    runtime.shutdown_background();
    result
}

async fn start<A: Reloadable>(
    source: Source,
    admin: impl FnOnce(Handle) -> A,
) -> Result<(), ReloadError> {
    let signals = ChangeSignals::install()
        .and_then(|changes| Ok((changes, StopSignals::install()?)))
        .map_err(|error| ReloadError::refused(format_args!("cannot catch signals: {error}")))?;
    let mut predecessor = Predecessor::connect().await?;
    let result = serve(source, admin, signals, &mut predecessor).await;
    if let (Err(error), Some(old)) = (&result, &mut predecessor) {
        old.report_failure(error).await;
    }
    result
}

async fn serve<A: Reloadable>(
    source: Source,
    admin: impl FnOnce(Handle) -> A,
    (changes, mut stops): (ChangeSignals, StopSignals),
    predecessor: &mut Option<Predecessor>,
) -> Result<(), ReloadError> {
    let loaded = Loaded::default();
    let config = tokio::select! {
        config = source.load(&loaded) => config?,
        _ = stops.next() => return Ok(()),
    };

    let (logging, access) = (Logging::init(&config.log), AccessLog::start());
    let result = async {
        let logs = (logging.clone(), access.clone());
        let inherited = predecessor.as_ref().map(|old| old.sockets.clone());
        let (mut controller, ports) =
            Controller::start(source, loaded, config, logs, admin, inherited).await?;
        let (phase, handle) = (controller.phase.clone(), controller.handle.clone());
        let stop = async {
            let signal = stops.next().await;
            phase.send_replace(Phase::Stopping);
            systemd::notify_stopping();
            info!(signal, "shutting down");
            let delay = handle.snapshot().config.shutdown_delay;
            delay == Duration::ZERO || unless_stopped(&mut stops, sleep(delay)).await
        };
        // Health goes on being published through `shutdown_delay`, since requests go on arriving.
        let end = tokio::select! {
            successor = controller.serve(ports, predecessor.as_mut(), changes) => End::Replaced(successor?),
            is_graceful = stop => End::Stopped { is_graceful },
        };
        let drained = match end {
            End::Stopped { is_graceful } => {
                if let Some(old) = predecessor {
                    old.report_stopping().await;
                }
                shut_down(controller, &mut stops, is_graceful).await
            }
            End::Replaced(successor) => retire(controller, &mut stops, successor, predecessor.as_mut()).await,
        };
        if drained {
            info!("stopped");
        }
        Ok(())
    }
    .await;
    crate::traces::close().await;
    access.close();
    logging.close();
    result
}

/// Returns whether it waited for the open connections.
async fn shut_down<A: Reloadable>(
    controller: Controller<A>,
    stops: &mut StopSignals,
    is_graceful: bool,
) -> bool {
    let handle = controller.handle.clone();
    let timeout = handle.snapshot().config.shutdown_timeout;
    // The admin listener stays, to say that we are not ready and to give the last metrics.
    let (server, _admin) = controller.finish();
    let drained = is_graceful && unless_stopped(stops, server.shutdown(timeout)).await;
    // Last, so that what the final requests learned is kept too.
    handle.sessions().shutdown().await;
    drained
}

/// After an upgrade, connections have as long as they need. `shutdown_timeout` begins only when
/// this process or the new one is stopped. Returns whether it waited for them.
async fn retire<A: Reloadable>(
    controller: Controller<A>,
    stops: &mut StopSignals,
    mut successor: Successor,
    mut predecessor: Option<&mut Predecessor>,
) -> bool {
    let handle = controller.handle.clone();
    let (server, admin) = controller.finish();
    let (stopping, is_stopping) = oneshot::channel::<()>();
    let drain = async {
        let deadline = async {
            let _ = is_stopping.await;
            sleep(handle.snapshot().config.shutdown_timeout).await;
        };
        // The store must not go on hearing of a pool that this process no longer follows.
        tokio::join!(
            server.retire(deadline),
            admin.retire(),
            handle.sessions().shutdown()
        );
    };
    let mut drain = pin!(drain.fuse());
    let finished = async {
        (&mut drain).await;
        // An even older process reaches the new one's sessions only through this one.
        if let Some(old) = &mut predecessor {
            old.ended().await;
        }
    };
    let is_orderly = tokio::select! {
        () = finished => None,
        signal = stops.next() => {
            info!(signal, "shutting down");
            Some(true)
        }
        is_orderly = successor.stopped() => Some(is_orderly),
    };
    // systemd learns of the new process's end, and restarts it, only once its parent has gone.
    if is_orderly == Some(false) && systemd::is_listening() {
        warn!("the new process has ended; exiting at once, so that the service is restarted");
        return false;
    }
    if let Some(old) = predecessor {
        old.report_stopping().await;
    }
    drop(stopping);
    let drained = drain.is_terminated() || unless_stopped(stops, drain).await;
    successor.finish().await;
    drained
}

/// Awaits `work`, unless another stop signal comes first.
async fn unless_stopped(stops: &mut StopSignals, work: impl Future<Output = ()>) -> bool {
    tokio::select! {
        () = work => true,
        signal = stops.next() => {
            warn!(signal, "exiting at once");
            false
        }
    }
}
