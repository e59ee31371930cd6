//! Reads as much of the body as the request's values need, so that no later layer has to wait.

use crate::config::Action;
use crate::placement::Algorithm;
use crate::proxy::error::Error;
use crate::proxy::read_ahead::ReadAhead;
use crate::proxy::request::Request;
use crate::proxy::response::Response;
use crate::proxy::stages::RequestService;
use crate::routing::pin::unix_time;
use crate::routing::{Snapshot, key};
use crate::upstream::MemoryLimit;
use crate::value::{self, NeedsBody, Unbuilt};

/// Each byte is held twice while it is searched. Past this, what has not been found is absent.
static MEMORY: MemoryLimit = MemoryLimit::new(128 << 20);

pub struct Peek<S>(pub S);

impl<S: RequestService> RequestService for Peek<S> {
    async fn call(&self, request: &Request) -> Box<Response> {
        if request.config().uses.body {
            if request.upload.borrow().is_absent() {
                settle(request, value::Peek::whole(&[], 0));
            } else if let Err(error) = Box::pin(peek(request)).await {
                return request.refuse(error);
            }
        }
        self.0.call(request).await
    }
}

async fn peek(request: &Request) -> Result<(), &'static Error> {
    let (limits, listener) = (
        &request.config().limits,
        (request.local.snapshot).listener_name(&request.client.listener),
    );
    let mut peek = value::Peek::new(limits.max_peek_size);
    let mut body = ReadAhead::new(request, &MEMORY, limits.idle_timeout);
    loop {
        let values = value::Request {
            body: Some(&peek),
            ..request.values()
        };
        let rehearsed = rehearse(&request.local.snapshot, &values, listener);
        let Err(need) = rehearsed.and_then(|()| rehearse_log(request, &values)) else {
            break;
        };
        while !peek.search(&need) {
            match body.next().await? {
                Some(data) => peek.push(&data),
                None => peek.end(),
            }
            if !body.has_room() {
                peek.give_up();
            }
        }
    }
    settle(request, peek);
    Ok(())
}

/// From here on, whatever has not been found is absent.
fn settle(request: &Request, mut peek: value::Peek) {
    // The upload has its own copy.
    peek.take_bytes();
    request.peek.get_or_init(|| Box::new(peek));
    request.note_fields();
}

fn rehearse_log(request: &Request, values: &value::Request<'_>) -> Result<(), NeedsBody> {
    let fields = request.log.get().map(|_| &request.config().log.fields);
    (fields.into_iter().flatten())
        .try_for_each(|(_, value)| value.read(values, Algorithm::default()).map(drop))
}

/// Reads every value that the layers below will, in their order.
fn rehearse(
    snapshot: &Snapshot,
    request: &value::Request<'_>,
    listener: Option<&str>,
) -> Result<(), NeedsBody> {
    let Ok(matched) = snapshot.find_route(request, listener)? else {
        return Ok(());
    };
    let route = &snapshot.config.routes[matched.route];
    if let Some(limit) = &route.rate_limit {
        key::read(&limit.by, Algorithm::default(), request)?;
    }
    let url = route
        .target(request, matched.prefix_len)
        .and_then(|target| match &route.action {
            Action::Redirect(redirect) => redirect.location(request, &target).map(drop),
            _ => Ok(()),
        });
    if let Err(Unbuilt::NeedsBody(need)) = url {
        return Err(need);
    }
    route.request_headers.for_request(request)?;
    route.response_headers.for_request(request)?;
    if let Action::Split(split) = &route.action {
        key::read(&split.key, Algorithm::default(), request)?;
    }
    for pool in route.pools().map(|index| &snapshot.pools[index]) {
        if pool.pin(request.headers, unix_time).is_none() {
            key::read(
                route.key_or(&pool.config.key),
                pool.config.algorithm,
                request,
            )?;
        }
        if let Some(tls) = &pool.config.tls {
            tls.server_name_for(request)?;
        }
    }
    Ok(())
}
