//! An upstream, as a source of discovery gives it.

use std::rc::Rc;

use crate::config::Address;

/// In an order that depends on the content alone, so that equal answers compare equal.
pub type Endpoints = Rc<[Endpoint]>;

#[derive(Clone, Debug, PartialEq)]
pub struct Endpoint {
    pub name: String,
    pub address: Address,
    /// What its certificate is for, if `address` holds no name.
    pub server_name: Option<Rc<str>>,
    /// The place of its priority among those of the answer, from 0.
    pub rank: u8,
}

impl Endpoint {
    /// One that is named by its address.
    pub fn at(address: Address) -> Self {
        Self {
            name: display_address(&address),
            address,
            server_name: None,
            rank: 0,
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
