//! Passes each request from hyper to the proxy, and adds what is HTTP/1's own to the response.

use std::convert::Infallible;
use std::rc::Rc;

use futures_util::TryFutureExt;
use http::header::{CONNECTION, UPGRADE};
use http::{HeaderValue, Request, Response, StatusCode};
use http_body::Body as _;
use hyper::body::Incoming;
use tower::Service;

use super::connection::{Connection, Handover};
use super::request_body::RequestBody;
use super::response_body::ResponseBody;
use super::state::{Event, Upload};
use crate::proxy::{self, Body};

pub fn call(
    connection: &Rc<Connection>,
    request: Request<Incoming>,
) -> impl Future<Output = Result<Response<ResponseBody>, Infallible>> + use<> {
    let (parts, incoming) = request.into_parts();
    let mut request = proxy::Request::new(&connection.client, parts);
    let (has_body, is_last) = (!incoming.is_end_stream(), request.head.is_last());
    connection.report(Event::RequestBegan { has_body, is_last });

    // Splicing replaces hyper, so it is only for requests behind which we know, without hyper,
    // whether the connection goes on.
    let can_splice = request.head.is_plain_http11() && !connection.client.is_tls();
    if has_body {
        let length = incoming.size_hint().exact();
        request.set_body(
            RequestBody::new(connection.clone(), incoming, can_splice),
            length,
        );
    }
    let (connection, version) = (connection.clone(), request.head.version);
    let finish = move |mut response: Response<Body>| {
        prepare(&connection, &mut response);
        response.map(|body| ResponseBody {
            connection,
            body: Some(body),
            version,
            can_splice,
        })
    };
    proxy::service().call(request).map_ok(finish)
}

fn prepare(connection: &Connection, response: &mut Response<Body>) {
    connection.send_timeout.set(response.body().send_timeout);
    if response.status() == StatusCode::SWITCHING_PROTOCOLS
        && let Some(tunnel) = response.body_mut().take_tunnel()
    {
        connection
            .handover
            .set(Some(Box::new(Handover::Tunnel(tunnel))));
        return connection.report(Event::Switching);
    }
    let client = &connection.client;
    let reads_whole_body =
        connection.state().upload().is_some_and(Upload::is_whole) || response.body().awaits_upload;
    if !reads_whole_body || client.is_over_limit || client.worker.is_draining.get() {
        (response.headers_mut()).insert(CONNECTION, HeaderValue::from_static("close"));
        connection.report(Event::CloseAnnounced);
    }
    if response.status() == StatusCode::UPGRADE_REQUIRED && response.headers().contains_key(UPGRADE)
    {
        (response.headers_mut()).append(CONNECTION, HeaderValue::from_static("Upgrade"));
    }
}
