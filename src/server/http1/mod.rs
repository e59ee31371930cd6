//! A client's connection, from its first byte of HTTP to its close. Start at `state`.
//!
//! [`serve`] runs whatever the current state calls for. What that finds out comes back as events.
//!
//! | Request | States |
//! |---|---|
//! | A small GET | `Parked`, `ReadingHead`, `Active`, `Flushing`, `ReadingHead` |
//! | A long upload | The same, ending in `Parked`. `request_body` splices it during `Active`. |
//! | A long download | `Active`, `Flushing`, `SplicingResponse`, `Parked` |
//! | A WebSocket | `Active`, `Flushing`, `Tunnel`, `Closed`. hyper's own upgrades are not used. |

mod connection;
mod driver;
mod io;
mod parked;
mod refusal;
mod request_body;
mod response_body;
mod service;
mod splice;
mod state;

use std::future::poll_fn;
use std::rc::Rc;

use super::http2;
pub use connection::Connection;
use connection::Handover;
use parked::IdleTimer;
use state::{Close, Event, State};

/// Each busy state is boxed, so that a parked connection does not carry its memory. Its task just fits
/// in 256 bytes, and one more word would double that; `benches/run idle` shows it.
pub async fn serve(connection: Rc<Connection>) {
    let mut timer = IdleTimer::default();
    loop {
        match connection.state() {
            State::Parked(_) => {
                match poll_fn(|cx| parked::poll(&connection, &mut timer, cx)).await {
                    Ok(event) => connection.report(event),
                    Err(refused) => {
                        connection.report(Box::pin(refusal::parked(&connection, refused)).await)
                    }
                }
            }
            State::ReadingHead(_) | State::Active(_) | State::Flushing(_) => {
                Box::pin(driver::run(&connection)).await
            }
            State::SplicingResponse { .. } | State::Tunnel => {
                connection.report(Box::pin(take_over(&connection)).await)
            }
            State::Http2 => {
                let (socket, client) = (connection.take_socket(), connection.client.clone());
                return Box::pin(http2::serve(socket, client)).await;
            }
            State::Closed(how) => {
                return Box::pin(close(&connection, how)).await;
            }
        }
    }
}

/// Runs what the response left for the socket itself.
async fn take_over(connection: &Connection) -> Event {
    match connection.handover.take().map(|handover| *handover) {
        Some(Handover::Splice(body, pipe)) => splice::response(connection, body, pipe).await,
        Some(Handover::Tunnel(tunnel)) => {
            tunnel.run(&mut connection.take_socket()).await;
            Event::TunnelEnded
        }
        None => Event::Failed(Close::Abort),
    }
}

async fn close(connection: &Connection, how: Close) {
    connection.handover.take();
    let mut socket = connection.take_socket();
    match how {
        Close::Graceful if socket.ahead.is_empty() => socket.close().await,
        Close::Graceful | Close::Linger => socket.linger().await,
        Close::Abort => {}
        Close::Reset => socket.reset(),
    }
}
