//! What an operator is told after a common mistake.

use std::sync::Arc;

use rustls::pki_types::PrivateKeyDer;

use crate::support::{
    ALERT, Authority, Echo, Port, RawUpstream, Ringway, Setup, Signal, eventually, pool,
};
use crate::tls::setup;

#[tokio::test]
async fn a_new_key_or_a_pool_with_no_taker_moves_every_key() {
    let echo = Echo::start("a");
    let proxy = Ringway::start(&pool([&echo], "")).await;
    let draining = format!(
        "{{ name = 'a', address = '{}', drain = true }}",
        echo.address()
    );
    for config in [pool([&echo], "key = 'ip'"), pool([draining], "key = 'ip'")] {
        proxy.setup.configure(&config);
        let outcome = proxy.hang_up().await;
        assert!(outcome.contains("100.0% of keys moved"), "{outcome}");
    }
    proxy.stderr.wait_for("no upstream can take keys").await;
}

#[tokio::test]
async fn sigusr1_is_ignored() {
    let echo = Echo::start("a");
    let proxy = Ringway::start(&pool([&echo], "")).await;
    proxy.signal(Signal::USR1);
    proxy.hang_up().await;
    assert_eq!(proxy.get("/", &[]).await.status(), 200);
}

#[tokio::test]
async fn upstream_header_carries_any_name() {
    let echo = Echo::start("a");
    let entry = format!("{{ name = 'é', address = '{}' }}", echo.address());
    let proxy = Ringway::start(&pool([entry], "upstream_header = 'X-U'")).await;
    assert_eq!(proxy.get("/", &[]).await.header("x-u"), Some("é"));
}

#[tokio::test]
async fn an_upstream_that_has_yet_to_rise_shows_why_it_fell() {
    let echo = Echo::start("a");
    echo.set_health(503);
    let health = ALERT.replace("rise = 1", "rise = 1_000_000");
    let proxy = Ringway::start(&(pool([&echo], "") + &health)).await;
    echo.set_health(200);
    let before = echo.seen().probes;
    eventually("a passed probe", async || echo.seen().probes > before + 2).await;
    let status = proxy.upstream_status("a").await;
    assert!(
        status["state"] == "down" && status["error"].is_string(),
        "{status}"
    );
}

#[tokio::test]
async fn plain_http_to_a_tls_listener_is_named() {
    let echo = Echo::start("a");
    let proxy = setup(&Authority::generate(), "", &pool([&echo], ""))
        .start()
        .await;
    let mut client = proxy.connect().await;
    client.send("GET / HTTP/1.1\r\nHost: a\r\n\r\n").await;
    proxy.stderr.wait_for("does not speak TLS").await;
}

#[tokio::test]
async fn an_upstream_that_presents_a_ca_is_named() {
    let key = rcgen::KeyPair::generate().unwrap();
    let mut params = rcgen::CertificateParams::new(["127.0.0.1".into()]).unwrap();
    params.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
    let cert = params.self_signed(&key).unwrap();
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let server = rustls::ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(
            vec![cert.der().clone()],
            PrivateKeyDer::Pkcs8(key.serialize_der().into()),
        )
        .unwrap();
    let upstream = RawUpstream::on(Port::reserve(), Some(Arc::new(server)));
    let config = pool(
        [&upstream],
        "tls = { ca = 'ca.pem' }\nconnect_timeout = '30s'",
    ) + "[pools.api.health]\ntimeout = '30s'";
    let proxy = Setup::new(&config).file("ca.pem", cert.pem()).start().await;
    proxy.stderr.wait_for("issue one with CA:FALSE").await;
}
