//! Notices to the service manager.

use sd_notify::NotifyState;

pub fn notify_ready() {
    notify(&[NotifyState::Ready]);
}

pub fn notify_reloading() {
    // `Type=notify-reload` ignores the notice without its time.
    if let Ok(now) = NotifyState::monotonic_usec_now() {
        notify(&[NotifyState::Reloading, now]);
    }
}

pub fn notify_stopping() {
    notify(&[NotifyState::Stopping]);
}

/// Does nothing unless `NOTIFY_SOCKET` is set.
fn notify(states: &[NotifyState]) {
    if let Err(error) = sd_notify::notify(states) {
        tracing::warn!(%error, "cannot notify the service manager");
    }
}
