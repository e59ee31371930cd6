//! Sends a routed request towards its pool, or towards one of its `split`.

use crate::config::{Action, Split};
use crate::placement::{Algorithm, Key};
use crate::proxy::error;
use crate::proxy::response::Response;
use crate::proxy::stages::{Outgoing, OutgoingService, Routed, RoutedService};
use crate::routing::pin::unix_time;
use crate::routing::{Affinity, Balancer, Pool, first_seed, key};
use crate::sessions::Owner;

pub struct SelectPool<S>(pub S);

impl<S: OutgoingService> RoutedService for SelectPool<S> {
    async fn call(&self, routed: &Routed<'_>) -> Box<Response> {
        let &Routed {
            request,
            route,
            prefix_len,
            ..
        } = routed;
        let pool = request.local.pool(match &route.action {
            Action::Pool(pool) => *pool,
            Action::Split(split) => Box::pin(divide(routed, split)).await,
            Action::Redirect(_) | Action::Respond(_) => return request.refuse(error::NO_ROUTE),
        });
        request.note(|outcome| outcome.pool = Some(pool.name.clone()));
        let mut outgoing = Outgoing {
            request,
            route,
            prefix_len,
            pool,
            settings: pool.settings,
            target: request.head.target().into(),
            edits: None,
            affinity: Affinity::NONE,
            was_declined: false,
        };
        self.0.call(&mut outgoing).await
    }
}

/// The pool that holds the request's pin or session, or else the one that its key falls in.
async fn divide(routed: &Routed<'_>, split: &Split) -> usize {
    let (request, pools) = (
        routed.request.values(),
        &routed.request.local.snapshot.pools,
    );
    let shares = || {
        split
            .shares()
            .iter()
            .map(|share| (share, &*pools[share.pool]))
    };
    for (share, pool) in shares() {
        let owner = pool
            .pin(request.headers, unix_time)
            .map(|pin| match pin.upstream {
                Some(index) => Owner::Upstream(index),
                None => Owner::Gone,
            });
        if owner.is_some_and(|owner| holds(pool, share.weight, owner)) {
            return share.pool;
        }
    }
    // Every pool's memory comes before any store, so that a known key costs no round trip.
    for asks_store in [false, true] {
        for (share, pool) in shares() {
            let (values, algorithm) =
                (routed.route.key_or(&pool.config.key), pool.config.algorithm);
            if let Some(sessions) = &pool.sessions
                && let Ok(Some(found)) = key::read(values, algorithm, &request)
            {
                let key = found.key.key().with_bytes(<[u8]>::to_vec);
                let owner = match asks_store {
                    false => sessions.recall(&key),
                    true => sessions.peek(&key).await,
                };
                if holds(pool, share.weight, owner) {
                    return share.pool;
                }
            }
        }
    }
    match key::read(&split.key, Algorithm::default(), &request) {
        Ok(Some(found)) => split.choose(found.key.key()),
        _ if shares().any(|(_, pool)| pool.pins.is_some()) => split.choose(Key::from(&first_seed(
            &request,
            routed.request.client.nonce,
        ))),
        _ => split.choose(Key::from(&fastrand::u64(..).to_be_bytes())),
    }
}

/// A session that has lost its upstream fails over within its pool, unless that is being retired.
fn holds(pool: &Pool, weight: u32, owner: Owner) -> bool {
    match owner {
        Owner::Unplaced => false,
        Owner::Upstream(index) if Balancer(pool).keeps_sessions(index) => true,
        _ => weight > 0 && pool.serving().contains(&true),
    }
}
