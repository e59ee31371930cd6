//! A well-behaved, named upstream that remembers what it was asked.

use std::fmt;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard};

use super::upstream::Serving;
use super::{Conn, Message, Port};

/// Answers 200 with `Served-By: NAME` and the request's body. `/status/N` answers N, and
/// `/health` answers what [`Echo::set_health`] said. Displays as a named entry of `upstreams`.
pub struct Echo {
    pub name: String,
    serving: Option<Serving>,
    port: Port,
    seen: Arc<Mutex<Seen>>,
}

#[derive(Default)]
pub struct Seen {
    /// Everything but `/health`, oldest first.
    pub requests: Vec<Message>,
    /// Connections that carried one of `requests`.
    pub connections: usize,
    /// Requests for `/health`, and connections closed without a request.
    pub probes: usize,
    health: Option<u16>,
}

impl Echo {
    pub fn start(name: &str) -> Self {
        Self::on(name, Port::reserve())
    }

    pub fn many<const N: usize>(names: [&str; N]) -> [Self; N] {
        names.map(Self::start)
    }

    pub fn on(name: &str, port: Port) -> Self {
        let mut echo = Self {
            name: name.to_owned(),
            serving: None,
            port,
            seen: Arc::default(),
        };
        echo.restart();
        echo
    }

    pub fn address(&self) -> SocketAddr {
        self.port.address
    }

    /// Closes every connection and refuses new ones, keeping the port for [`Echo::restart`].
    pub async fn stop(&mut self) {
        self.serving.take().expect("it is running").stop().await;
    }

    pub fn restart(&mut self) {
        let (name, seen) = (self.name.clone(), self.seen.clone());
        let handle = move |conn| serve(conn, name.clone(), seen.clone());
        self.serving = Some(self.port.serve(None, handle));
    }

    pub fn set_health(&self, status: u16) {
        self.seen().health = Some(status);
    }

    /// Do not hold this across an await.
    pub fn seen(&self) -> MutexGuard<'_, Seen> {
        self.seen.lock().expect("no handler panicked")
    }

    #[track_caller]
    pub fn last(&self) -> Message {
        self.seen().requests.last().expect("a request").clone()
    }
}

impl fmt::Display for Echo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (name, address) = (&self.name, self.address());
        write!(f, "{{ name = {name:?}, address = \"{address}\" }}")
    }
}

async fn serve(mut conn: Conn, name: String, seen: Arc<Mutex<Seen>>) {
    let seen = || seen.lock().expect("no test panicked");
    let (mut asked, mut counted) = (false, false);
    while let Ok(request) = conn.try_request().await {
        asked = true;
        let status = if request.target() == "/health" {
            let mut seen = seen();
            seen.probes += 1;
            seen.health
        } else {
            let mut seen = seen();
            seen.connections += usize::from(!std::mem::replace(&mut counted, true));
            seen.requests.push(request.clone());
            let status = request.target().strip_prefix("/status/");
            status.and_then(|status| status.parse().ok())
        };
        let head = format!(
            "HTTP/1.1 {} Echo\r\nServed-By: {name}\r\nContent-Length: {}\r\n\r\n",
            status.unwrap_or(200),
            request.body.len()
        );
        let reply = [head.as_bytes(), &request.body].concat();
        if conn.try_send(&reply).await.is_err() {
            return;
        }
    }
    seen().probes += usize::from(!asked);
}
