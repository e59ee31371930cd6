//! An upstream that issues whatever the request tells it to.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::support::{Conn, Port, Serving};

/// Answers with `Served-By: NAME`, the header in each `Answer-With`, and the request's body.
///
/// `/stream` leaves its response unfinished, `/upgrade` switches protocols, `/redirect` answers 302,
/// and `/drop/NAME` has that upstream close the connection. Displays as an entry of `upstreams`.
pub struct App {
    name: &'static str,
    pub is_draining: bool,
    is_healthy: Arc<AtomicBool>,
    _serving: Serving,
    port: Port,
}

impl App {
    pub fn start(name: &'static str) -> Self {
        let (port, is_healthy) = (Port::reserve(), Arc::new(AtomicBool::new(true)));
        let health = is_healthy.clone();
        Self {
            name,
            is_draining: false,
            is_healthy,
            _serving: port.serve(None, move |conn| serve(conn, name, health.clone())),
            port,
        }
    }

    pub fn pair() -> [Self; 2] {
        ["a", "b"].map(Self::start)
    }

    pub fn set_healthy(&self, is_healthy: bool) {
        self.is_healthy.store(is_healthy, Ordering::Relaxed);
    }
}

impl fmt::Display for App {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            name,
            port,
            is_draining,
            ..
        } = self;
        write!(
            f,
            "{{ name = {name:?}, address = {port}, drain = {is_draining} }}"
        )
    }
}

async fn serve(mut conn: Conn, name: &str, is_healthy: Arc<AtomicBool>) {
    while let Ok(request) = conn.try_request().await {
        let length = request.body.len();
        let sized = format!("Content-Length: {length}\r\n\r\n");
        let (status, framing) = match request.target() {
            "/health" if !is_healthy.load(Ordering::Relaxed) => (503, sized),
            "/redirect" => (302, sized),
            "/upgrade" => (
                101,
                "Connection: upgrade\r\nUpgrade: websocket\r\n\r\n".into(),
            ),
            "/stream" => (
                200,
                format!("Transfer-Encoding: chunked\r\n\r\n{length:x}\r\n"),
            ),
            target if target.strip_prefix("/drop/") == Some(name) => return,
            _ => (200, sized),
        };
        let mut head = format!("HTTP/1.1 {status} App\r\nServed-By: {name}\r\n");
        for header in request.all("answer-with") {
            head += &format!("{header}\r\n");
        }
        let end = if request.target() == "/stream" {
            "\r\n"
        } else {
            ""
        };
        let response = [
            head.as_bytes(),
            framing.as_bytes(),
            &request.body,
            end.as_bytes(),
        ];
        if conn.try_send(&response.concat()).await.is_err() {
            return;
        }
    }
}
