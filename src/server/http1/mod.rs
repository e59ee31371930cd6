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

use std::rc::Rc;

use super::http2;
use super::socket::Socket;
pub use connection::Connection;
use connection::Handover;
use parked::IdleTimer;
use state::{Close, Event, State};

/// Each busy state is boxed, so that a parked connection does not carry its memory.
pub async fn serve(connection: &Rc<Connection>) {
    let mut timer = IdleTimer::default();
    loop {
        match connection.state() {
            State::Parked(idle) => {
                connection.report(parked::wait(connection, idle, &mut timer).await)
            }
            State::ReadingHead(_) | State::Active(_) | State::Flushing(_) => {
                Box::pin(driver::run(connection)).await
            }
            State::SplicingResponse { .. } | State::Tunnel => {
                connection.report(Box::pin(take_over(connection)).await)
            }
            State::Http2 => {
                return Box::pin(http2::serve(
                    connection.take_socket(),
                    connection.client.clone(),
                ))
                .await;
            }
            State::Closed(how) => {
                connection.handover.take();
                return close(&mut connection.take_socket(), how).await;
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

async fn close(socket: &mut Socket, how: Close) {
    match how {
        Close::Graceful if socket.ahead.is_empty() => socket.close().await,
        Close::Graceful | Close::Linger => socket.linger().await,
        Close::Abort => {}
        Close::Reset => socket.reset(),
    }
}
