//! The demo's traffic: one request at a time, from a few hundred imaginary sessions.

use std::error::Error;
use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use http::Request;
use http::header::{HOST, SET_COOKIE};
use http::response::Parts;
use http_body_util::{BodyExt, Empty};
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tokio::time::sleep;

type BoxError = Box<dyn Error + Send + Sync>;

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

/// Logs in `count` users, spread over the upstreams, and gives their cookies.
pub async fn log_in(proxy: SocketAddr, count: usize) -> Result<Vec<String>, BoxError> {
    let (mut connection, mut cookies) = (Connection::open(proxy).await?, Vec::new());
    for _ in 0..count {
        let user = format!("login-{}", fastrand::u64(..));
        let response = connection.get("/login", ("session-id", &user)).await?;
        let cookie = response.headers.get(SET_COOKIE).ok_or("no cookie")?;
        cookies.extend(cookie.to_str()?.split(';').next().map(str::to_owned));
    }
    Ok(cookies)
}

/// How many of the cookies, sent alone, reach the upstream that knows them.
pub async fn still_logged_in(proxy: SocketAddr, cookies: &[String]) -> Result<usize, BoxError> {
    let (mut connection, mut count) = (Connection::open(proxy).await?, 0);
    for cookie in cookies {
        let response = connection.get("/me", ("cookie", cookie)).await?;
        count += usize::from(response.status.is_success());
    }
    Ok(count)
}

async fn send_on_one_connection(proxy: SocketAddr) -> Result<(), BoxError> {
    let mut connection = Connection::open(proxy).await?;
    for _ in 0..REQUESTS_PER_CONNECTION {
        let user = format!("user-{}", fastrand::u32(..SESSIONS));
        connection.get("/work", ("session-id", &user)).await?;
        sleep(PAUSE).await;
    }
    Ok(())
}

struct Connection {
    host: String,
    sender: SendRequest<Empty<Bytes>>,
}

impl Connection {
    async fn open(proxy: SocketAddr) -> Result<Self, BoxError> {
        let stream = TokioIo::new(TcpStream::connect(proxy).await?);
        let (sender, connection) = http1::handshake(stream).await?;
        tokio::spawn(connection);
        let host = proxy.to_string();
        Ok(Self { host, sender })
    }

    async fn get(&mut self, path: &str, (name, value): (&str, &str)) -> Result<Parts, BoxError> {
        let request = Request::get(path)
            .header(HOST, &self.host)
            .header(name, value);
        self.sender.ready().await?;
        let response = self
            .sender
            .send_request(request.body(Empty::new())?)
            .await?;
        let (head, body) = response.into_parts();
        body.collect().await?;
        Ok(head)
    }
}
