//! One file for each line of `stack`. A layer wraps the service below it, as `self.0`.
//!
//! A layer whose feature is off costs a branch. One that must wait for something of its own boxes
//! that wait, so that the requests which skip it do not carry its state.

mod access_log;
mod duplex;
mod edit_headers;
mod exchange;
mod handoff;
mod key;
mod limit_body;
mod metrics;
mod passive_health;
mod pin;
mod redirect_to_https;
mod replicate;
mod retry;
mod rewrite;
mod route;
mod select_pool;
mod upstream_header;
mod validate;

pub use access_log::AccessLog;
pub use duplex::Duplex;
pub use edit_headers::EditHeaders;
pub use exchange::Exchange;
pub use handoff::Handoff;
pub use key::Key;
pub use limit_body::LimitBody;
pub use metrics::Metrics;
pub use passive_health::PassiveHealth;
pub use pin::Pin;
pub use redirect_to_https::RedirectToHttps;
pub use replicate::Replicate;
pub use retry::Retry;
pub use rewrite::Rewrite;
pub use route::Route;
pub use select_pool::SelectPool;
pub use upstream_header::UpstreamHeader;
pub use validate::Validate;
