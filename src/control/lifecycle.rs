//! The process from its first signal handler to its exit.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use tokio::runtime::{Builder, LocalOptions};
use tokio::signal::unix::{SignalKind, signal};
use tracing::{info, warn};

use super::controller::Controller;
use super::handle::{Handle, Phase};
use super::reload::{ReloadError, Reloadable};
use super::signals::StopSignals;
use super::source::Source;
use super::systemd;
use crate::telemetry::{AccessLog, Logging};

/// Serves until a stop signal. It fails only in starting, for a reason that would fail a reload.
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
    let result = runtime.block_on(serve(source, admin));
    // A rebuild or a read that is still under way is of no more use.
    runtime.shutdown_background();
    result
}

async fn serve<A: Reloadable>(
    source: Source,
    admin: impl FnOnce(Handle) -> A,
) -> Result<(), ReloadError> {
    let (hangups, mut stops) = signal(SignalKind::hangup())
        .and_then(|hangups| Ok((hangups, StopSignals::install()?)))
        .map_err(|error| ReloadError::refused(format_args!("cannot catch signals: {error}")))?;
    let loaded = Rc::new(Cell::new(None));
    let config = tokio::select! {
        config = source.load(&loaded) => config?,
        _ = stops.next() => return Ok(()),
    };

    let (logging, access) = (Logging::init(&config.log), AccessLog::start());
    let result = async {
        let logs = (logging.clone(), access.clone());
        let (mut controller, first) =
            Controller::start(source, loaded, config, logs, admin).await?;
        let (phase, handle) = (controller.phase.clone(), controller.handle.clone());
        let stop = async {
            let signal = stops.next().await;
            phase.send_replace(Phase::Stopping);
            systemd::notify_stopping();
            info!(signal, "shutting down");
            let delay = handle.snapshot().config.shutdown_delay;
            delay == Duration::ZERO || unless_stopped(&mut stops, tokio::time::sleep(delay)).await
        };
        // Health goes on being published through `shutdown_delay`, since requests go on arriving.
        let graceful = tokio::select! {
            error = controller.serve(first, hangups) => return Err(error),
            graceful = stop => graceful,
        };
        let timeout = handle.snapshot().config.shutdown_timeout;
        // The admin listener stays, to say that we are not ready and to give the last metrics.
        let (server, _admin) = controller.finish();
        let drained = graceful && unless_stopped(&mut stops, server.shutdown(timeout)).await;
        // Last, so that what the final requests learned is kept too.
        handle.sessions().shutdown().await;
        if drained {
            info!("stopped");
        }
        Ok(())
    }
    .await;
    access.close();
    logging.close();
    result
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
