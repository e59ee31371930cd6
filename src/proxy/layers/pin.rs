//! Sets the `pin` cookie. The `Key` layer reads it.

use http::header::SET_COOKIE;

use crate::proxy::caching;
use crate::proxy::response::Response;
use crate::proxy::stages::{Outgoing, OutgoingService};
use crate::routing::pin::unix_time;

pub struct Pin<S>(pub S);

impl<S: OutgoingService> OutgoingService for Pin<S> {
    async fn call(&self, outgoing: &mut Outgoing<'_>) -> Box<Response> {
        let mut response = self.0.call(outgoing).await;
        if outgoing.pool.shared.config.pin.is_some() {
            set_cookie(outgoing, &mut response);
        }
        response
    }
}

fn set_cookie(outgoing: &Outgoing<'_>, response: &mut Response) {
    let (affinity, is_tls) = (&outgoing.affinity, outgoing.request.client.is_tls());
    // An upstream that failed is no reason to give up the pin that a client has.
    if response.error.is_some() && affinity.pin.is_some() {
        return;
    }
    if let Some(upstream) = response.upstream
        && let Some(cookie) = (outgoing.pool.shared).pin(affinity, upstream, is_tls, unix_time)
    {
        response.headers.append(SET_COOKIE, cookie);
        caching::make_private(&mut response.headers);
    }
}
