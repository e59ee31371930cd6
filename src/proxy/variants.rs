//! Connections to an upstream that differ from its usual ones, and so need pools of their own.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustls::pki_types::ServerName;

use crate::config::Protocol;
use crate::upstream::{ConnectionPool, Target};

/// Clients choose server names. Past this many, a connection serves one request.
const MAX: usize = 256;

const MAX_UNUSED: Duration = Duration::from_secs(60);

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Variant {
    pub protocol: Protocol,
    /// `None` for the upstream's own.
    pub server_name: Option<ServerName<'static>>,
}

/// Each pool, and when it was last asked for.
#[derive(Default)]
pub struct Variants(RefCell<HashMap<Variant, (Rc<ConnectionPool>, Instant)>>);

impl Variants {
    pub fn get(&self, usual: &Target, variant: Variant, now: Instant) -> Rc<ConnectionPool> {
        let mut pools = self.0.borrow_mut();
        if let Some((pool, used)) = pools.get_mut(&variant) {
            *used = now;
            return pool.clone();
        }
        let pool = Rc::new(ConnectionPool::new(Arc::new(variant.of(usual))));
        if pools.len() < MAX {
            pools.insert(variant, (pool.clone(), now));
        }
        pool
    }

    pub fn for_each(&self, visit: impl Fn(&ConnectionPool)) {
        self.0.borrow().values().for_each(|(pool, _)| visit(pool));
    }

    pub fn forget_unused(&self, now: Instant) {
        (self.0.borrow_mut()).retain(|_, (_, used)| now < *used + MAX_UNUSED);
    }
}

impl Variant {
    fn of(&self, usual: &Target) -> Target {
        let mut target = usual.clone();
        target.protocol = self.protocol;
        if let Some((config, name)) = &mut target.tls {
            if self.protocol != usual.protocol {
                Arc::make_mut(config).alpn_protocols = vec![b"http/1.1".to_vec()];
            }
            if let Some(chosen) = &self.server_name {
                *name = chosen.clone();
            }
        }
        target
    }
}
