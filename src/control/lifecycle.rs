//! The process from its first signal handler to its exit.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use tokio::runtime::{Builder, LocalOptions};
use tokio::signal::unix::{SignalKind, signal};
use tracing::{info, warn};

use super::handle::Phase;
use super::signals::{self, Stops};
use super::writer::Writer;
use super::{Companion, Handle, ReloadError, Source};
use crate::telemetry::{AccessLog, Logging};

/// Serves until a stop signal. It fails only in starting, for a reason that would fail a reload.
///
/// `companion` is called on the control thread's runtime, so it may spawn local tasks.
pub fn run<C: Companion>(
    source: Source,
    companion: impl FnOnce(Handle) -> C,
) -> Result<(), ReloadError> {
    let runtime = Builder::new_current_thread()
        .enable_all()
        .thread_name("ringway-build")
        // Rebuilds come one at a time, and `watch` must not wait for one.
        .max_blocking_threads(2)
        .build_local(LocalOptions::default())
        .map_err(|error| ReloadError::refused(format_args!("cannot start: {error}")))?;
    let result = runtime.block_on(live(source, companion));
    // A rebuild or a read that is still under way is of no more use.
    runtime.shutdown_background();
    result
}

async fn live<C: Companion>(
    source: Source,
    companion: impl FnOnce(Handle) -> C,
) -> Result<(), ReloadError> {
    let (hangups, mut stops) = signal(SignalKind::hangup())
        .and_then(|hangups| Ok((hangups, Stops::install()?)))
        .map_err(|error| ReloadError::refused(format_args!("cannot catch signals: {error}")))?;
    let tried = Rc::new(Cell::new(None));
    let config = tokio::select! {
        config = source.load(&tried) => config?,
        _ = stops.next() => return Ok(()),
    };

    let (logging, access) = (Logging::init(&config.log), AccessLog::start());
    let result = async {
        let logs = (logging.clone(), access.clone());
        let (mut writer, first) = Writer::start(source, tried, config, logs, companion).await?;
        let (phase, handle) = (writer.phase.clone(), writer.handle.clone());
        let stop = async {
            let signal = stops.next().await;
            phase.send_replace(Phase::Stopping);
            signals::notify_stopping();
            info!(signal, "shutting down");
            let delay = handle.snapshot().config.shutdown_delay;
            delay == Duration::ZERO || patiently(&mut stops, tokio::time::sleep(delay)).await
        };
        // Health goes on being published through `shutdown_delay`, since requests go on arriving.
        let patient = tokio::select! {
            error = writer.serve(first, hangups) => return Err(error),
            patient = stop => patient,
        };
        let timeout = handle.snapshot().config.shutdown_timeout;
        // The companion stays, to say that we are not ready and to give the last metrics.
        let (server, _companion) = writer.finish();
        if patient && patiently(&mut stops, server.shutdown(timeout)).await {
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
async fn patiently(stops: &mut Stops, work: impl Future<Output = ()>) -> bool {
    tokio::select! {
        () = work => true,
        signal = stops.next() => {
            warn!(signal, "exiting at once");
            false
        }
    }
}
