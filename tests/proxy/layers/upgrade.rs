//! WebSockets to a pool with `protocol = "http2"`.

use crate::support::{Authority, H2Upstream, Port, RawUpstream, Ringway, Setup, named, pool};
use crate::upgrades::{OFFER, SWITCH, assert_carries};

#[tokio::test]
async fn the_handshake_goes_over_http1_where_the_upstream_speaks_both() {
    let ca = Authority::generate();
    let both = ca.issue(&["127.0.0.1"]).server(&["h2", "http/1.1"], None);
    for (tls, settings) in [(None, ""), (Some(both), "tls = { ca = 'ca.pem' }")] {
        let mut upstream = RawUpstream::on(Port::reserve(), tls);
        // The check goes to a port of its own, since this upstream is scripted in HTTP/1.
        let checked = H2Upstream::with(
            1,
            settings
                .contains("tls")
                .then(|| ca.issue(&["127.0.0.1"]).server(&["h2"], None)),
        );
        let port = checked
            .to_string()
            .trim_matches(['"', '\''])
            .rsplit(':')
            .next()
            .unwrap()
            .to_owned();
        let settings = format!("protocol = 'http2'\n{settings}\nhealth = {{ port = {port} }}");
        let proxy = Setup::new(&pool([&upstream], &settings))
            .file("ca.pem", ca.pem())
            .start()
            .await;
        let mut client = proxy.connect().await;
        client.send(OFFER).await;
        let mut server = upstream.accept().await;
        assert_eq!(server.head().await.header("upgrade"), Some("websocket"));
        server.send(SWITCH).await;
        assert_eq!(client.head().await.status(), 101);
        assert_carries(&mut client, &mut server).await;
    }
}

#[tokio::test]
async fn an_upstream_that_speaks_only_http2_gets_a_plain_request_and_no_blame() {
    let mut upstream = H2Upstream::start();
    let settings = "protocol = 'http2'\nhealth = { interval = '1h', timeout = '1m', fall = 1 }";
    let proxy = Ringway::start(&pool([named("a", &upstream, "")], settings)).await;
    let mut client = proxy.connect().await;
    client.send(OFFER).await;
    upstream.accept().await.reply("plain");
    assert_eq!(client.response().await.text(), "plain");
    assert_eq!(
        proxy.counted("ringway_upstream_failures_total", "a").await,
        0
    );
}
