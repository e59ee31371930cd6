//! The demo's traffic: one request at a time, from a few hundred imaginary sessions.

use std::error::Error;
use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use http::Request;
use http::header::HOST;
use http_body_util::{BodyExt, Empty};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tokio::time::sleep;

const SESSIONS: u32 = 500;
const PAUSE: Duration = Duration::from_millis(30);
/// Coming and going spreads the requests over the workers.
const REQUESTS_PER_CONNECTION: usize = 50;

/// Sends requests to the demo's own listener for as long as it is `open`.
pub async fn send(proxy: SocketAddr, open: impl Fn() -> bool) {
    while open() {
        if let Err(error) = send_on_one_connection(proxy).await {
            tracing::debug!(%error, "a demo request failed");
            sleep(Duration::from_secs(1)).await;
        }
    }
}

async fn send_on_one_connection(proxy: SocketAddr) -> Result<(), Box<dyn Error + Send + Sync>> {
    let stream = TokioIo::new(TcpStream::connect(proxy).await?);
    let (mut sender, connection) = hyper::client::conn::http1::handshake(stream).await?;
    tokio::spawn(connection);
    for _ in 0..REQUESTS_PER_CONNECTION {
        let request = Request::get("/work")
            .header(HOST, proxy.to_string())
            .header("session-id", format!("user-{}", fastrand::u32(..SESSIONS)))
            .body(Empty::<Bytes>::new())?;
        sender.ready().await?;
        sender.send_request(request).await?.collect().await?;
        sleep(PAUSE).await;
    }
    Ok(())
}
