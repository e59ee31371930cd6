//! `[store] url`, where no store answers.
#![cfg(feature = "redis")]

use super::*;
use crate::support::{Conn, Port};

async fn serves_from_memory(store: &Port) {
    let (apps, id) = (App::pair(), key_of("b", 0));
    let url = format!("redis://user:secret-word@{}", store.address);
    // If each of the 100 new keys waited this long, the test would not end.
    let settings = format!("[store]\nurl = '{url}'\ntimeout = '5s'\n");
    let proxy = Ringway::start(&(config(&apps, "sessions = true") + &settings)).await;
    issue(&proxy, "a", &[&format!("Id: {id}")]).await;
    assert_eq!(owner(&proxy, &id).await, "a");
    proxy.owners().await;

    proxy.stderr.wait_for("the session store is down").await;
    let mut shown = proxy.stderr.all();
    for target in ["/status", "/metrics"] {
        shown.push(proxy.admin_get(target).await.text());
    }
    assert_eq!(shown.iter().find(|text| text.contains("secret-")), None);
}

#[tokio::test]
async fn a_store_that_refuses_connections_fails_no_request() {
    serves_from_memory(&Port::reserve()).await;
}

#[tokio::test]
async fn a_store_that_hangs_delays_no_request() {
    let port = Port::reserve();
    let _serving = port.serve(
        None,
        |mut conn: Conn| async move { drop(conn.rest().await) },
    );
    serves_from_memory(&port).await;
}

#[tokio::test]
async fn a_store_that_quotes_the_password_does_not_get_it_into_the_log() {
    let port = Port::reserve();
    let _serving = port.serve(None, |mut conn: Conn| async move {
        let _ = conn
            .try_send(&b"-ERR cannot use 'secret-word'\r\n".repeat(4))
            .await;
        conn.rest().await;
    });
    serves_from_memory(&port).await;
}
