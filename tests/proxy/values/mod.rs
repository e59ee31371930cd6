//! The value language, and the routes that use it.

mod answers;
mod bodies;
mod conditions;
mod headers;
mod paths;
mod rate_limit;
mod sources;

use crate::support::{Echo, Message, Ringway, pool};

/// Inputs, each beside the value that it should give.
type Cases<'a> = &'a [(&'a str, Option<&'a str>)];

/// A proxy with these routes before one upstream. Each is the text under its `[[routes]]`.
async fn with_routes(routes: &[&str]) -> (Ringway, Echo) {
    with_preamble("", routes).await
}

async fn with_preamble(preamble: &str, routes: &[&str]) -> (Ringway, Echo) {
    let echo = Echo::start("a");
    let config = format!("{preamble}\n{}{}", tables(routes), pool([&echo], ""));
    (Ringway::start(&config).await, echo)
}

fn tables(routes: &[&str]) -> String {
    let tables = routes.iter().map(|route| format!("[[routes]]\n{route}\n"));
    tables.collect()
}

async fn post(proxy: &Ringway, headers: &[(&str, &str)], body: impl AsRef<[u8]>) -> Message {
    let mut conn = proxy.connect().await;
    conn.call("POST", "/", headers, body.as_ref()).await
}
