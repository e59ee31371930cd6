//! The demo's upstreams. Each keeps its own logins, and any of them takes the user's commands.

use std::convert::Infallible;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_TYPE, SET_COOKIE};
use http::{Method, Request, Response, StatusCode};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio::time::sleep;

use super::state::{NAMES, State};
use super::traffic;
use crate::value::cookie;

/// How many users log in to find out what a change of the pool does to them.
const LOGINS: usize = 60;

/// Serves them on loopback, from one thread, until the process ends.
pub fn start(state: &Arc<State>) -> io::Result<Vec<(&'static str, SocketAddr)>> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let mut upstreams = Vec::new();
    for (index, name) in NAMES.into_iter().enumerate() {
        let listener = runtime.block_on(TcpListener::bind((Ipv4Addr::LOCALHOST, 0)))?;
        upstreams.push((name, listener.local_addr()?));
        runtime.spawn(accept(listener, state.clone(), index));
    }
    std::thread::Builder::new()
        .name("demo".into())
        .spawn(move || runtime.block_on(std::future::pending::<()>()))?;
    Ok(upstreams)
}

async fn accept(listener: TcpListener, state: Arc<State>, index: usize) {
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        let _ = stream.set_nodelay(true);
        let state = state.clone();
        let service = service_fn(move |request| respond(state.clone(), index, request));
        tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
    }
}

async fn respond(
    state: Arc<State>,
    index: usize,
    request: Request<Incoming>,
) -> Result<Response<Full<Bytes>>, Infallible> {
    let (head, mut body) = request.into_parts();
    while let Some(Ok(_)) = body.frame().await {}
    let (path, name) = (head.uri.path(), NAMES[index]);
    if path == "/work" {
        sleep(Duration::from_millis(fastrand::u64(1..20))).await;
    }
    let mut response = Response::builder().header(CONTENT_TYPE, "text/plain");
    let (status, text) = match path.rsplit_once('/') {
        Some(("", "health")) if state.down[index].load(Relaxed) => {
            (StatusCode::SERVICE_UNAVAILABLE, "down".to_owned())
        }
        Some(("", "login")) => {
            let cookie = format!("session={name}{:032x}; Path=/", fastrand::u128(..));
            response = response.header(SET_COOKIE, cookie);
            (StatusCode::OK, format!("You are logged in on {name}"))
        }
        // An id starts with its issuer's name, which stands in for a table of logins.
        Some(("", "me")) => match cookie::values(&head.headers, "session").next() {
            Some(id) if id.starts_with(name.as_bytes()) => {
                (StatusCode::OK, format!("You are still logged in on {name}"))
            }
            _ => (
                StatusCode::UNAUTHORIZED,
                format!("{name} does not know you"),
            ),
        },
        Some((verb @ ("/down" | "/up" | "/sessions" | "/add" | "/remove"), noun)) => {
            match head.method {
                Method::POST => command(&state, verb, noun).await,
                _ => (StatusCode::BAD_REQUEST, "use POST: curl -X POST".into()),
            }
        }
        _ => (StatusCode::OK, format!("Hello from {name}")),
    };
    let response = response.status(status).body(Full::from(text + "\n"));
    Ok(response.expect("the headers are plain ASCII"))
}

async fn command(state: &State, verb: &str, noun: &str) -> (StatusCode, String) {
    let upstream = NAMES.iter().position(|&name| name == noun);
    let outcome = match (verb, noun, upstream) {
        ("/down" | "/up", _, Some(index)) => {
            state.down[index].store(verb == "/down", Relaxed);
            let result = if verb == "/down" { "fail" } else { "pass" };
            Ok(format!("{noun} will {result} its next health checks"))
        }
        ("/sessions", "on" | "off", _) => state.set(&state.sessions, noun == "on").await,
        ("/add" | "/remove", "d", _) => scale(state, verb == "/add").await,
        _ => {
            let paths = "try /down/b, /up/b, /sessions/on, /sessions/off, /add/d or /remove/d";
            return (StatusCode::NOT_FOUND, paths.into());
        }
    };
    match outcome {
        Ok(text) => (StatusCode::OK, text),
        Err(text) => (StatusCode::CONFLICT, text),
    }
}

/// Adds or removes the last upstream, and counts the logins that survive.
async fn scale(state: &State, up: bool) -> Result<String, String> {
    let proxy = state.proxy()?;
    let failed = |error| format!("a request to the proxy failed: {error}");
    let cookies = traffic::log_in(proxy, LOGINS).await.map_err(failed)?;
    let changes = state.set(&state.scaled_up, up).await?;
    let kept = traffic::still_logged_in(proxy, &cookies)
        .await
        .map_err(failed)?;
    Ok(format!(
        "{changes}\n{kept} of {LOGINS} users who logged in just before are still logged in"
    ))
}
