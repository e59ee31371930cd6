//! A route's `strip_path`, `rewrite` and `restore_path`.

use http::HeaderValue;

use crate::proxy::forwarded::ForwardedHead;
use crate::proxy::response::Response;
use crate::proxy::stages::{Outgoing, OutgoingService};
use crate::upstream::RequestHead;
use crate::value::Unbuilt;
use crate::value::prefix::{self, X_FORWARDED_PREFIX};

pub struct Rewrite<S>(pub S);

impl<S: OutgoingService> OutgoingService for Rewrite<S> {
    async fn call(&self, outgoing: &mut Outgoing<'_>) -> Box<Response> {
        let route = outgoing.route;
        if (route.strip_path || route.rewrite.is_some())
            && let Err(cause) = rewrite(outgoing)
        {
            return Response::unbuilt(cause);
        }
        let mut response = self.0.call(outgoing).await;
        if route.restore_path {
            restore(outgoing, &mut response);
        }
        response
    }
}

fn rewrite(outgoing: &mut Outgoing<'_>) -> Result<(), Unbuilt> {
    outgoing.target = (outgoing.route).target(&outgoing.request.values(), outgoing.prefix_len)?;
    if outgoing.route.restore_path
        && outgoing.prefix_len > 0
        && let Ok(prefix) = HeaderValue::from_str(stripped(outgoing))
    {
        let edits = outgoing.edits.get_or_insert_default().to_mut();
        let mut edited = (edits.set.iter().map(|(name, _)| name)).chain(&edits.remove);
        if edited.all(|name| name != X_FORWARDED_PREFIX) {
            edits.set.push((X_FORWARDED_PREFIX, prefix));
        }
    }
    Ok(())
}

fn restore(outgoing: &Outgoing<'_>, response: &mut Response) {
    let (received, sent) = (&outgoing.request.head, ForwardedHead::new(outgoing, &[]));
    let [client_host, sent_host] = [received.host(), sent.host()].map(Option::unwrap_or_default);
    prefix::restore(
        &mut response.headers,
        stripped(outgoing),
        client_host,
        sent_host,
    );
}

fn stripped<'a>(outgoing: &Outgoing<'a>) -> &'a str {
    &outgoing.request.head.target()[..outgoing.prefix_len]
}
