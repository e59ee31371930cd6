//! A pool's `sessions`: follows the table on the way down, and adds to it on the way up.

mod learn_from_body;

use std::cell::RefCell;
use std::rc::Rc;

use crate::proxy::response::Response;
use crate::proxy::stages::{Outgoing, OutgoingService};
use crate::sessions::{Learner, Owner, Pending, PoolSessions, Session};
use learn_from_body::LearnFromBody;

type Shared = Rc<RefCell<Session>>;

pub struct Sessions<S>(pub S);

impl<S: OutgoingService> OutgoingService for Sessions<S> {
    async fn call(&self, outgoing: &mut Outgoing<'_>) -> Box<Response> {
        let session = (outgoing.pool.sessions.as_ref()).map(new_session);
        if let Some(session) = &session
            && let Some(store) = look_up(session, outgoing)
        {
            store.await;
            follow(session, outgoing);
        }
        let mut response = self.0.call(outgoing).await;
        if let Some(session) = session {
            if let Some(store) = fail_over(&session, outgoing, &response) {
                store.await;
            }
            if let Some(store) = learn(&session, outgoing, &mut response) {
                store.await;
            }
            // An open stream or tunnel is use.
            response.body.hold(session);
        }
        response
    }
}

fn new_session(table: &Rc<PoolSessions>) -> Shared {
    Rc::new(Session::new(table.clone()).into())
}

/// Prefers the upstream of a known key, and places a new one. The store may know it after all.
fn look_up(session: &Shared, outgoing: &mut Outgoing<'_>) -> Option<Pending> {
    let (affinity, pool) = (&outgoing.affinity, outgoing.pool);
    let key = affinity.own_key()?;
    let owner = key.with_bytes(|key| session.borrow_mut().lookup(key, affinity.is_address));
    if owner == Owner::Unplaced {
        let choice = pool.balancer().propose(key, outgoing.request.began)?;
        pool.counters().spills.add(choice.spilled.into());
        // This stands if the table has no room for the key.
        outgoing.affinity.preferred = Some(choice.upstream);
        if let Some(store) = session.borrow_mut().place(choice.upstream) {
            return Some(store);
        }
    }
    follow(session, outgoing);
    None
}

fn follow(session: &Shared, outgoing: &mut Outgoing<'_>) {
    let mut session = session.borrow_mut();
    if let Owner::Upstream(index) = session.owner() {
        outgoing.affinity.preferred = Some(index);
        outgoing.request.note(|outcome| {
            outcome.session = Some(if session.is_new() { "new" } else { "known" });
        });
    }
}

/// One failed request proves little, so a session moves only if it has nothing to lose.
fn fail_over(session: &Shared, outgoing: &Outgoing<'_>, response: &Response) -> Option<Pending> {
    let (upstream, mut session) = (response.answered_by()?, session.borrow_mut());
    let is_lost = match session.owner() {
        Owner::Upstream(owner) if owner == upstream => false,
        Owner::Upstream(owner) => {
            session.is_new() || !outgoing.pool.balancer().keeps_sessions(owner)
        }
        Owner::Gone => true,
        Owner::Unplaced | Owner::Unknown => false,
    };
    if is_lost && !session.is_new() {
        (outgoing.request).note(|outcome| outcome.session = Some("moved"));
    }
    is_lost.then(|| session.move_to(upstream))?
}

/// Records the ids in the response's headers, and watches its body for more.
fn learn(session: &Shared, outgoing: &Outgoing<'_>, response: &mut Response) -> Option<Pending> {
    let (upstream, config) = (response.answered_by()?, &outgoing.pool.shared.config);
    let values = outgoing.key_values();
    let learner = Learner::new(values, &config.sessions.as_ref()?.learn, config.algorithm)?;
    let (ids, scanner) = (
        learner.headers(&response.headers),
        learner.body(&response.headers),
    );
    if ids.is_empty() && scanner.is_none() {
        return None;
    }
    let request = outgoing.request.values();
    for value in values.iter().filter(|value| !value.is_address()) {
        if let Ok(Some(carried)) = value.read(&request, config.algorithm) {
            session.borrow_mut().carries(&carried);
        }
    }
    if let Some(scanner) = scanner {
        (response.body).filter(LearnFromBody::new(scanner, session.clone(), upstream));
    }
    session.borrow_mut().learn(&ids, upstream)
}
