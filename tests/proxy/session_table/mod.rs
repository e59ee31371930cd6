//! `sessions`: the table, what it learns, its file, and a shared store that is not there.
//! `tests/sessions` has real applications and real stores.

mod app;
mod choice;
mod failure;
mod file;
mod learning;
mod limits;
mod store;

use self::app::App;
use crate::support::{ALERT, Message, Ringway, eventually, key_preferring, pool};

/// `Key` comes last, so that a test can steer a request that has no id.
const KEY: &str = r#"key = ["cookie:SID", "header:Id", "query:sid", "header:Key"]"#;

fn config<'a>(apps: impl IntoIterator<Item = &'a App>, settings: &str) -> String {
    pool(apps, &format!("{KEY}\n{settings}")) + ALERT
}

/// A key that the ring of `a` and `b` gives to `name`. Each `number` gives another.
fn key_of(name: &str, number: usize) -> String {
    let ring = ["a", "b"].map(ringway::placement::Member::new);
    let ring = ringway::placement::Placement::new(Default::default(), &ring).unwrap();
    let keys = (0..).map(|key: u32| format!("secret-{key}"));
    let mut keys = keys.filter(|key| ring.owner(key.as_bytes()) == Some(usize::from(name == "b")));
    keys.nth(number).unwrap()
}

/// Has `upstream` answer a new key with these headers.
async fn issue(proxy: &Ringway, upstream: &str, headers: &[&str]) -> Message {
    let key = key_preferring(&[upstream, if upstream == "a" { "b" } else { "a" }]);
    let mut request = vec![("Key", key.as_str())];
    request.extend(headers.iter().map(|header| ("Answer-With", *header)));
    let response = proxy.get("/", &request).await;
    assert_eq!(response.upstream(), upstream);
    response
}

async fn owner(proxy: &Ringway, id: &str) -> String {
    proxy.get("/", &[("Id", id)]).await.upstream().to_owned()
}

/// Waits until the pool's upstreams have this many sessions in all.
async fn wait_sessions(proxy: &Ringway, count: u64) {
    eventually(&format!("{count} sessions"), async || {
        let status = proxy.status().await;
        let upstreams = status["pools"]["api"]["upstreams"].as_array().unwrap();
        upstreams
            .iter()
            .map(|upstream| upstream["sessions"].as_u64().unwrap())
            .sum::<u64>()
            == count
    })
    .await;
}
