//! The harness: the real binary, and both ends of its wires.
//!
//! ```text
//! let upstreams = Echo::many(["a", "b"]);
//! let proxy = Ringway::start(&pool(&upstreams, r#"key = "header:Key""#)).await;
//! let reply = proxy.get("/", &[("Key", "1")]).await;
//! assert_eq!(reply.upstream(), "a");
//! ```
//!
//! Tests are ordered by events. Every wait panics after [`DEADLINE`], which only guards failures.

mod conn;
mod echo;
mod http2;
mod message;
mod nameserver;
mod owners;
mod process;
mod rig;
mod tls;
mod traffic;
mod upstream;

use std::fmt::Display;
use std::time::Duration;

pub use conn::Conn;
pub use echo::Echo;
pub use http2::{H2Client, H2Upstream, h2_body, h2_send};
pub use message::Message;
pub use nameserver::NameServer;
pub use owners::{ALERT, KEYS, NEVER_DOWN, key_preferring, named, owners_among};
pub use process::{Ringway, Setup, Signal};
pub use rig::{CHUNKED_POST, CHUNKED_REPLY, Rig};
pub use tls::{Authority, Identity, TlsClient};
pub use traffic::{Laps, Traffic};
pub use upstream::{Port, RawUpstream, Serving};

pub const DEADLINE: Duration = Duration::from_secs(30);

/// A `[pools.api]` table: `settings`, then the upstreams. A table may be appended after it.
///
/// The key is `header:Key` unless a line of `settings` names another.
pub fn pool(upstreams: impl IntoIterator<Item = impl Display>, settings: &str) -> String {
    let entries: Vec<_> = upstreams.into_iter().map(|u| u.to_string()).collect();
    let key = if sets(settings, "key") {
        ""
    } else {
        "key = [\"header:Key\"]\n"
    };
    format!(
        "\n[pools.api]\n{key}{settings}\nupstreams = [{}]\n",
        entries.join(", ")
    )
}

/// Awaits `future`, and fails the test if it takes longer than [`DEADLINE`].
pub async fn within<T>(what: &str, future: impl Future<Output = T>) -> T {
    tokio::time::timeout(DEADLINE, future)
        .await
        .unwrap_or_else(|_| panic!("timed out waiting for {what}"))
}

/// Polls `condition` until it holds, for state that announces no event.
pub async fn eventually(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    within(what, async {
        while !condition().await {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    })
    .await
}

/// Repeatable bytes in which a lost, repeated or reordered piece shows.
pub fn noise(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(len as u64).fill(&mut bytes);
    bytes
}

fn sets(config: &str, key: &str) -> bool {
    config
        .lines()
        .any(|line| line.split('=').next().is_some_and(|k| k.trim() == key))
}
