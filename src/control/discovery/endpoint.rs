//! An upstream, as a source of discovery gives it.

use std::net::SocketAddr;
use std::rc::Rc;

use crate::config::Address;

/// In an order that depends on the content alone, so that equal answers compare equal.
pub type Endpoints = Rc<[Endpoint]>;

#[derive(Clone, Debug, PartialEq)]
pub struct Endpoint {
    pub name: String,
    pub address: Address,
    /// In the other address family, to be dialled if `address` fails.
    pub second_address: Option<SocketAddr>,
    /// What its certificate is for, if `address` holds no name.
    pub server_name: Option<Rc<str>>,
    /// The place of its priority among those of the answer, from 0.
    pub rank: u8,
    pub condition: Condition,
}

/// What the source knows of an endpoint's health, best first.
#[cfg_attr(not(feature = "kubernetes"), allow(dead_code))]
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Condition {
    /// Our own health checks decide.
    Ready,
    Draining,
    /// It is down, whatever a health check would say.
    NotReady,
    /// It is down, and on its way out.
    Stopped,
}

impl Condition {
    pub fn is_serving(self) -> bool {
        matches!(self, Self::Ready | Self::Draining)
    }

    pub fn is_terminating(self) -> bool {
        matches!(self, Self::Draining | Self::Stopped)
    }
}

impl Endpoint {
    /// One that is named by its address.
    pub fn at(address: Address) -> Self {
        Self {
            name: display_address(&address),
            address,
            second_address: None,
            server_name: None,
            rank: 0,
            condition: Condition::Ready,
        }
    }
}

/// An SRV target is looked up with its final dot, but goes by its name without.
pub fn display_address(address: &Address) -> String {
    match address {
        Address::Host { host, port } => format!("{}:{port}", host.trim_end_matches('.')),
        _ => address.to_string(),
    }
}
