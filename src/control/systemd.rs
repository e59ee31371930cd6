//! Notices to the service manager.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;

use sd_notify::NotifyState;

const SEND_TIMEOUT: Duration = Duration::from_secs(1);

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

/// Hands the service to another process, and with it the right to send notices.
pub fn notify_successor(pid: u32) {
    notify(&[NotifyState::MainPid(pid)]);
}

pub fn is_listening() -> bool {
    socket_name().is_some()
}

fn socket_name() -> Option<OsString> {
    std::env::var_os("NOTIFY_SOCKET").filter(|name| !name.is_empty())
}

/// Does nothing unless `NOTIFY_SOCKET` is set.
fn notify(states: &[NotifyState]) {
    let Some(socket) = socket_name() else {
        return;
    };
    let message: String = states.iter().map(|state| format!("{state}\n")).collect();
    if let Err(error) = send(&socket, &message) {
        tracing::warn!(%error, "cannot notify the service manager");
    }
}

/// `sd_notify::notify` takes every name for a path, though a leading `@` means an abstract one.
fn send(socket: &OsStr, message: &str) -> io::Result<()> {
    let address = match socket.as_encoded_bytes() {
        #[cfg(target_os = "linux")]
        [b'@', name @ ..] => {
            use std::os::linux::net::SocketAddrExt;
            SocketAddr::from_abstract_name(name)?
        }
        _ => SocketAddr::from_pathname(socket)?,
    };
    let sender = UnixDatagram::unbound()?;
    // A manager that has stopped reading must not stop the health checks.
    sender.set_write_timeout(Some(SEND_TIMEOUT))?;
    sender.send_to_addr(message.as_bytes(), &address).map(drop)
}
