//! What each path answers, and to whom.

use std::net::IpAddr;

use http::header::ALLOW;
use http::{HeaderMap, Method, Request, StatusCode};
use hyper::body::Incoming;

use super::api::Reloaded;
use super::reply::{self, Refusal, Reply};
use super::{access, connection, locate, metrics, page, status};
use crate::control::{Handle, ReloadError};

pub async fn answer(handle: Handle, peer: IpAddr, request: Request<Incoming>) -> Reply {
    (route(&handle, peer, request).await).unwrap_or_else(Reply::from)
}

async fn route(
    handle: &Handle,
    peer: IpAddr,
    request: Request<Incoming>,
) -> Result<Reply, Refusal> {
    let (head, body) = request.into_parts();
    let admit = || admit(handle, peer, &head.headers);
    let get = head.method == Method::GET || head.method == Method::HEAD;
    let post = head.method == Method::POST;
    Ok(match head.uri.path() {
        "/" if get => page::reply(),
        "/healthz" if get => reply::text(StatusCode::OK, "ok\n"),
        "/readyz" if get => match handle.is_ready() {
            true => reply::text(StatusCode::OK, "ready\n"),
            false => reply::text(StatusCode::SERVICE_UNAVAILABLE, "not ready\n"),
        },
        "/metrics" if get => metrics::reply(handle),
        "/status" if get => {
            admit()?;
            reply::json(StatusCode::OK, &status::of(handle))
        }
        "/locate" if post => {
            admit()?;
            let body = connection::read(body).await?;
            locate::reply(&handle.snapshot(), &body).await?
        }
        "/reload" if post => {
            admit()?;
            // Closing with a body unread would reset the connection, and lose the answer.
            connection::read(body).await?;
            reload(handle).await?
        }
        "/" | "/healthz" | "/readyz" | "/metrics" | "/status" => only("GET, HEAD"),
        "/locate" | "/reload" => only("POST"),
        _ => {
            let paths = "/, /healthz, /readyz, /metrics, /status, /locate and /reload";
            let error = format!("no such path; the admin listener has {paths}");
            return Err(Refusal::new(StatusCode::NOT_FOUND, error));
        }
    })
}

/// Goes by the current config, so that a new token binds open connections too.
fn admit(handle: &Handle, peer: IpAddr, headers: &HeaderMap) -> Result<(), Refusal> {
    let closing = || Refusal::new(StatusCode::FORBIDDEN, "the admin listener is closing");
    let snapshot = handle.snapshot();
    let admin = snapshot.config.admin.as_ref().ok_or_else(closing)?;
    access::check(admin.token.as_ref(), peer, headers)
}

async fn reload(handle: &Handle) -> Result<Reply, Refusal> {
    let summary = handle.reload().await.map_err(|error| {
        let status = match error {
            ReloadError::Faults(_) => StatusCode::UNPROCESSABLE_ENTITY,
            ReloadError::Refused(_) => StatusCode::CONFLICT,
        };
        let mut refusal = Refusal::new(status, "reload failed; the old config still serves");
        refusal.problem.faults = error.lines();
        refusal
    })?;
    let reloaded = Reloaded {
        generation: summary.generation,
        changes: summary.changes,
    };
    Ok(reply::json(StatusCode::OK, &reloaded))
}

fn only(methods: &'static str) -> Reply {
    let error = format!("this path takes only {methods}");
    let refusal = Refusal::new(StatusCode::METHOD_NOT_ALLOWED, error);
    reply::with(refusal.into(), ALLOW, methods)
}
