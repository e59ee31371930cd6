//! One file for each line of `stack`. A layer wraps the service below it, as `self.0`.
//!
//! A layer whose feature is off costs a branch. One that must wait for something of its own boxes
//! that wait, so that the requests which skip it do not carry its state.

mod access_log;
mod acme_challenge;
mod balance;
mod buffer;
mod connection_auth;
mod count_status;
mod detect_loop;
mod duplex;
mod edit_headers;
mod exchange;
mod handoff;
mod key;
mod limit_body;
mod metrics;
mod misplaced;
mod passive_health;
mod peek;
mod pin;
mod queue;
mod redirect_to_https;
mod replicate;
mod respond;
mod rewrite;
mod route;
mod select_pool;
mod server_name;
mod sessions;
mod timeouts;
mod upgrade;
mod upstream_header;
mod validate;

pub use access_log::AccessLog;
pub use acme_challenge::AcmeChallenge;
pub use balance::Balance;
pub use buffer::Buffer;
pub use connection_auth::{AuthAffinity, PrivateConnection};
pub use count_status::CountStatus;
pub use detect_loop::DetectLoop;
pub use duplex::Duplex;
pub use edit_headers::EditHeaders;
pub use exchange::Exchange;
pub use handoff::Handoff;
pub use key::Key;
pub use limit_body::LimitBody;
pub use metrics::Metrics;
pub use misplaced::Misplaced;
pub use passive_health::PassiveHealth;
pub use peek::Peek;
pub use pin::Pin;
pub use queue::Queue;
pub use redirect_to_https::RedirectToHttps;
pub use replicate::Replicate;
pub use respond::Respond;
pub use rewrite::Rewrite;
pub use route::Route;
pub use select_pool::SelectPool;
pub use server_name::ServerName;
pub use sessions::Sessions;
pub use timeouts::Timeouts;
pub use upgrade::Upgrade;
pub use upstream_header::UpstreamHeader;
pub use validate::Validate;
