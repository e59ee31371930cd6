//! What each path answers, and to whom.

use std::net::IpAddr;

use http::header::ALLOW;
use http::{HeaderMap, Method, Request, StatusCode};
use hyper::body::Incoming;

use super::api::{ReloadResponse, Unavailable};
use super::response::{self, ApiError, Response};
use super::{auth, connection, locate, metrics, page, status, upgrade};
use crate::control::{Handle, ReloadError};
use crate::routing::{Health, State};

pub async fn respond(handle: Handle, client: IpAddr, request: Request<Incoming>) -> Response {
    (route(&handle, client, request).await).unwrap_or_else(Response::from)
}

async fn route(
    handle: &Handle,
    client: IpAddr,
    request: Request<Incoming>,
) -> Result<Response, ApiError> {
    let (head, body) = request.into_parts();
    let authorize = || authorize(handle, client, &head.headers);
    let get = head.method == Method::GET || head.method == Method::HEAD;
    let post = head.method == Method::POST;
    Ok(match head.uri.path() {
        "/" if get => page::response(),
        "/healthz" if get => response::text(StatusCode::OK, "ok\n"),
        "/readyz" if get => match handle.is_ready() {
            true => response::text(StatusCode::OK, "ready\n"),
            false => response::text(StatusCode::SERVICE_UNAVAILABLE, "not ready\n"),
        },
        "/metrics" if get => metrics::response(handle),
        "/status" if get => {
            authorize()?;
            response::json(StatusCode::OK, &status::of(handle))
        }
        "/locate" if post => {
            authorize()?;
            let body = connection::read(body).await?;
            locate::response(&handle.snapshot(), &body).await?
        }
        "/reload" if post => {
            authorize()?;
            // Closing with a body unread would reset the connection, and lose the answer.
            connection::read(body).await?;
            reload(handle).await?
        }
        "/upgrade" if post => {
            authorize()?;
            upgrade::response(handle, &connection::read(body).await?).await?
        }
        "/" | "/healthz" | "/readyz" | "/metrics" | "/status" => method_not_allowed("GET, HEAD"),
        "/locate" | "/reload" | "/upgrade" => method_not_allowed("POST"),
        _ => {
            let paths = "/, /healthz, /readyz, /metrics, /status, /locate, /reload and /upgrade";
            let error = format!("no such path; the admin listener has {paths}");
            return Err(ApiError::new(StatusCode::NOT_FOUND, error));
        }
    })
}

/// Goes by the current config, so that a new token binds open connections too.
fn authorize(handle: &Handle, client: IpAddr, headers: &HeaderMap) -> Result<(), ApiError> {
    let closing = || ApiError::new(StatusCode::FORBIDDEN, "the admin listener is closing");
    let snapshot = handle.snapshot();
    let admin = snapshot.config.admin.as_ref().ok_or_else(closing)?;
    auth::check(admin.token.as_ref(), client, headers)
}

async fn reload(handle: &Handle) -> Result<Response, ApiError> {
    let summary = handle.reload().await.map_err(|cause| {
        let status = match cause {
            ReloadError::Invalid(_) => StatusCode::UNPROCESSABLE_ENTITY,
            ReloadError::Refused(_) => StatusCode::CONFLICT,
        };
        let mut error = ApiError::new(status, "reload failed; the old config still serves");
        error.body.faults = cause.lines();
        error
    })?;
    let unavailable = summary.unavailable.into_iter().map(|each| {
        let state = match each.health {
            Health::Starting => State::Starting,
            _ => State::Down,
        };
        Unavailable {
            pool: each.pool,
            upstream: each.upstream,
            state: state.label().to_owned(),
            error: each.error.as_deref().cloned(),
        }
    });
    let reloaded = ReloadResponse {
        generation: summary.generation,
        changes: summary.changes,
        file: summary.file.map(|file| file.display().to_string()),
        unavailable: unavailable.collect(),
    };
    Ok(response::json(StatusCode::OK, &reloaded))
}

fn method_not_allowed(methods: &'static str) -> Response {
    let error = format!("this path takes only {methods}");
    let error = ApiError::new(StatusCode::METHOD_NOT_ALLOWED, error);
    response::with_header(error.into(), ALLOW, methods)
}
