//! Tells the clients of a listener with `http3` that they can use it (RFC 7838).

use http::HeaderValue;
use http::header::ALT_SVC;
use http::uri::Authority;

use crate::proxy::request::Request;
use crate::proxy::response::Response;
use crate::proxy::stages::RequestService;

pub struct AltSvc<S>(pub S);

impl<S: RequestService> RequestService for AltSvc<S> {
    async fn call(&self, request: &Request) -> Box<Response> {
        let mut response = self.0.call(request).await;
        if request.client.listener.http3 {
            announce(request, &mut response);
        }
        response
    }
}

/// It names the port that the client asked for, which behind a port mapping is not the listener's.
#[inline(never)]
fn announce(request: &Request, response: &mut Response) {
    let host = (request.head.host()).and_then(|host| Authority::try_from(host).ok());
    let value = match host.and_then(|host| host.port_u16()) {
        None => Ok(HeaderValue::from_static("h3=\":443\"; ma=86400")),
        Some(port) => HeaderValue::try_from(format!("h3=\":{port}\"; ma=86400")),
    };
    if let Ok(value) = value {
        response.headers.entry(ALT_SVC).or_insert(value);
    }
}
