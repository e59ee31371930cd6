//! The demo's upstreams. Any of them can be told to make any of them fail its health check.

use std::convert::Infallible;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderValue, Method, Request, Response, StatusCode};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio::time::sleep;

const NAMES: [&str; 3] = ["a", "b", "c"];
static DOWN: [AtomicBool; 3] = [const { AtomicBool::new(false) }; 3];

/// Serves them on loopback, from one thread, until the process ends.
pub fn start() -> io::Result<Vec<(&'static str, SocketAddr)>> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let mut upstreams = Vec::new();
    for (index, name) in NAMES.into_iter().enumerate() {
        let listener = runtime.block_on(TcpListener::bind((Ipv4Addr::LOCALHOST, 0)))?;
        upstreams.push((name, listener.local_addr()?));
        runtime.spawn(accept(listener, index));
    }
    std::thread::Builder::new()
        .name("demo".into())
        .spawn(move || runtime.block_on(std::future::pending::<()>()))?;
    Ok(upstreams)
}

async fn accept(listener: TcpListener, index: usize) {
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        let _ = stream.set_nodelay(true);
        let service = service_fn(move |request| answer(index, request));
        tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
    }
}

async fn answer(
    index: usize,
    request: Request<Incoming>,
) -> Result<Response<Full<Bytes>>, Infallible> {
    let (head, mut body) = request.into_parts();
    while let Some(Ok(_)) = body.frame().await {}
    let path = head.uri.path();
    if path == "/work" {
        sleep(Duration::from_millis(fastrand::u64(1..20))).await;
    }
    let (status, text) = match path.rsplit_once('/') {
        Some(("", "health")) if DOWN[index].load(Relaxed) => {
            (StatusCode::SERVICE_UNAVAILABLE, "down\n".to_owned())
        }
        Some(("/down", name)) => switch(&head.method, name, true),
        Some(("/up", name)) => switch(&head.method, name, false),
        _ => (StatusCode::OK, format!("Hello from {}\n", NAMES[index])),
    };
    let mut response = Response::new(Full::from(text));
    *response.status_mut() = status;
    (response.headers_mut()).insert(CONTENT_TYPE, HeaderValue::from_static("text/plain"));
    Ok(response)
}

fn switch(method: &Method, name: &str, down: bool) -> (StatusCode, String) {
    let Some(index) = NAMES.iter().position(|&known| known == name) else {
        return (
            StatusCode::NOT_FOUND,
            "the upstreams are a, b and c\n".into(),
        );
    };
    if method != Method::POST {
        return (StatusCode::BAD_REQUEST, "use POST: curl -X POST\n".into());
    }
    DOWN[index].store(down, Relaxed);
    let verb = if down { "fails" } else { "passes" };
    (
        StatusCode::OK,
        format!("{name} now {verb} its health check\n"),
    )
}
