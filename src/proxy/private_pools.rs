//! Upstream connections that one client connection has logged in on, and that close with it.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use crate::upstream::{ConnectionPool, Target};

/// A client that logs in to more upstreams than this must log in again to the first.
const MAX: usize = 16;

/// The latest login is last.
#[derive(Default)]
pub struct PrivatePools(RefCell<Vec<Rc<ConnectionPool>>>);

impl PrivatePools {
    pub fn get(&self, target: &Arc<Target>) -> Option<Rc<ConnectionPool>> {
        let pools = self.0.borrow();
        pools
            .iter()
            .find(|pool| Arc::ptr_eq(&pool.target, target))
            .cloned()
    }

    pub fn get_or_add(&self, target: &Arc<Target>) -> Rc<ConnectionPool> {
        self.get(target).unwrap_or_else(|| {
            let (pool, mut pools) = (
                Rc::new(ConnectionPool::private(target.clone())),
                self.0.borrow_mut(),
            );
            if pools.len() == MAX {
                pools.remove(0);
            }
            pools.push(pool.clone());
            pool
        })
    }

    /// Whether the client has logged in to this upstream, under any server name.
    pub fn has(&self, target: &Target) -> bool {
        (self.0.borrow().iter()).any(|pool| Arc::ptr_eq(&pool.target.failures, &target.failures))
    }
}
