//! Probes, strikes, and what follows for keys.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue};

use crate::support::{
    ALERT, Authority, Conn, Echo, H2Upstream, Port, RawUpstream, Rig, Ringway, Setup, eventually,
    key_preferring, named, owners_among, pool,
};

/// A probe waits for the test, and the next follows at once.
const SCRIPTED: &str = "[pools.api.health]\npath = '/health'\ninterval = '1ms'\ntimeout = '1h'\n";
/// No probe follows the first.
const PASSIVE: &str = "[pools.api.health]\ninterval = '400d'\ntimeout = '1m'\n";

async fn answer(mut probe: Conn, status: u16) {
    probe.request().await;
    probe
        .send(format!(
            "HTTP/1.1 {status} Probed\r\nContent-Length: 0\r\n\r\n"
        ))
        .await;
}

/// The state once all findings so far are published, which a reload makes sure of.
async fn settled_state(proxy: &Ringway, name: &str) -> serde_json::Value {
    proxy.hang_up().await;
    proxy.upstream_status(name).await["state"].clone()
}

#[tokio::test]
async fn a_stopped_upstream_loses_only_its_keys_and_gets_them_back() {
    let mut echoes = Echo::many(["a", "b", "c"]);
    let health = "[pools.api.health]\ninterval = '20ms'\ntimeout = '1m'";
    let proxy = Ringway::start(&(pool(&echoes, "retries = 0") + health)).await;
    assert_eq!(proxy.owners().await, owners_among(&["a", "b", "c"]));
    let generation = proxy.status().await["generation"].as_u64();

    echoes[1].stop().await;
    proxy.wait_state("b", "down").await;
    assert_eq!(proxy.owners().await, owners_among(&["a", "c"]));
    assert!(proxy.status().await["generation"].as_u64() > generation);
    let line = proxy.stderr.wait_for("upstream is down").await;
    assert!(
        line.contains("upstream=b") && line.contains("refused"),
        "{line}"
    );

    echoes[1].restart();
    proxy.wait_state("b", "up").await;
    assert_eq!(proxy.owners().await, owners_among(&["a", "b", "c"]));
}

#[tokio::test]
async fn the_first_probe_decides_and_then_only_rise_or_fall_in_a_row() {
    for (results, states) in [("+--+---+-++", "UUUUUUDDDDU"), ("-++", "DDU")] {
        let mut upstream = RawUpstream::start();
        let config = pool([named("a", &upstream, "")], "") + SCRIPTED;
        let proxy = Setup::new(&config).spawn().await;
        let mut probe = upstream.accept().await;
        for (step, (result, state)) in results.chars().zip(states.chars()).enumerate() {
            answer(probe, if result == '+' { 200 } else { 500 }).await;
            probe = upstream.accept().await;
            let state = if state == 'U' { "up" } else { "down" };
            assert_eq!(
                settled_state(&proxy, "a").await,
                state,
                "{results}, step {step}"
            );
        }
    }
}

#[tokio::test]
async fn early_requests_wait_for_the_first_round_of_probes() {
    let (mut slow, quick) = (RawUpstream::start(), Echo::start("b"));
    let health = SCRIPTED.replace("1ms", "400d");
    let config = pool([named("a", &slow, ""), quick.to_string()], "") + &health;
    let proxy = Setup::new(&config).spawn().await;
    let mut client = proxy.connect().await;
    client
        .begin("GET", "/", &[("Key", &key_preferring(&["a", "b"]))], b"")
        .await;
    let probe = slow.accept().await;
    eventually("b's probe", async || quick.seen().probes > 0).await;
    assert_eq!(proxy.admin_get("/healthz").await.status(), 200);
    assert_eq!(proxy.admin_get("/readyz").await.status(), 503);

    answer(probe, 200).await;
    let mut server = slow.accept().await;
    server.request().await;
    server.reply("the owner").await;
    assert_eq!(client.response().await.text(), "the owner");
    proxy.stderr.wait_for("ready").await;
    assert_eq!(proxy.admin_get("/readyz").await.status(), 200);
}

#[tokio::test]
async fn an_upstream_that_hangs_delays_the_start_by_one_timeout() {
    let hung = RawUpstream::start();
    let config = pool([named("a", &hung, "")], "") + &SCRIPTED.replace("1h", "100ms");
    let proxy = Ringway::start(&config).await;
    let status = proxy.upstream_status("a").await;
    assert_eq!(status["state"], "down");
    assert_eq!(status["error"], "no response in time");
    assert_eq!(proxy.admin_get("/readyz").await.status(), 200);
}

#[tokio::test]
async fn an_added_upstream_gets_no_key_until_its_first_probe_passes() {
    let (mut new, old) = (RawUpstream::start(), Echo::start("b"));
    let health = SCRIPTED.replace("1ms", "400d");
    let proxy = Ringway::start(&(pool([&old], "") + &health)).await;
    proxy
        .reload(&(pool([named("a", &new, ""), old.to_string()], "") + &health))
        .await;
    let probe = new.accept().await;
    assert_eq!(proxy.upstream_status("a").await["state"], "starting");
    assert_eq!(proxy.owners().await, owners_among(&["b"]));

    answer(probe, 200).await;
    proxy.wait_state("a", "up").await;
    let mut client = proxy.connect().await;
    client
        .begin("GET", "/new", &[("Key", &key_preferring(&["a", "b"]))], b"")
        .await;
    assert_eq!(new.accept().await.request().await.target(), "/new");
}

#[tokio::test]
async fn a_probe_takes_port_host_and_expect() {
    let (service, mut side) = (Echo::start("a"), RawUpstream::start());
    let port = side.address.rsplit(':').next().unwrap();
    let settings = format!("port = {port}\nhost = 'probe.test'\nexpect = '401'\nfall = 1");
    let health = SCRIPTED.replace("/health", "/ready?deep") + &settings;
    let proxy = Setup::new(&(pool([&service], "") + &health)).spawn().await;
    let mut probe = side.accept().await;
    let request = probe.request().await;
    assert_eq!(request.line, "GET /ready?deep HTTP/1.1");
    assert_eq!(request.header("host"), Some("probe.test"));
    probe
        .send("HTTP/1.1 401 Who\r\nContent-Length: 0\r\n\r\n")
        .await;
    proxy.wait_state("a", "up").await;
    assert_eq!(proxy.get("/", &[]).await.upstream(), "a");

    answer(side.accept().await, 200).await;
    proxy.wait_state("a", "down").await;
    assert_eq!(
        proxy.upstream_status("a").await["error"],
        "the health check got status 200"
    );
    assert_eq!(service.seen().probes, 0);
}

#[tokio::test]
async fn probes_follow_the_pools_tls() {
    let ca = Authority::generate();
    let serve = |name| RawUpstream::on(Port::reserve(), Some(ca.issue(&[name]).server(&[], None)));
    let (mut good, bad) = (serve("api.test"), serve("other.test"));
    let upstreams = [named("good", &good, ""), named("bad", &bad, "")];
    let config = pool(
        upstreams,
        "tls = { ca = 'ca.pem', server_name = 'api.test' }",
    );
    for health in [SCRIPTED, PASSIVE] {
        let setup = Setup::new(&format!("{config}{health}")).file("ca.pem", ca.pem());
        let proxy = setup.spawn().await;
        if health == SCRIPTED {
            answer(good.accept().await, 200).await;
        }
        proxy.wait_state("good", "up").await;
        let status = proxy.upstream_status("bad").await;
        assert_eq!(status["state"], "down");
        assert!(
            status["error"].as_str().unwrap().contains("TLS"),
            "{status}"
        );
    }
}

#[tokio::test]
async fn a_grpc_pool_asks_the_standard_health_service() {
    let mut upstream = H2Upstream::start();
    let health = SCRIPTED.replace("path = '/health'", "grpc = 'shop'\nfall = 1\nrise = 1");
    let config = pool([named("a", &upstream, "")], "protocol = 'http2'") + &health;
    let proxy = Setup::new(&config).spawn().await;
    for (serving, code, state) in [
        (1, "0", "up"),
        (2, "0", "down"),
        (1, "0", "up"),
        (1, "5", "down"),
    ] {
        let mut call = upstream.accept().await;
        let request = call.message().await;
        assert!(request.target().ends_with("/grpc.health.v1.Health/Check"));
        assert_eq!(request.body, b"\0\0\0\0\x06\x0A\x04shop");
        let mut reply = call.head(200, &[("content-type", "application/grpc")], false);
        reply
            .send_data(Bytes::from(vec![0, 0, 0, 0, 2, 8, serving]), false)
            .unwrap();
        let mut trailers = HeaderMap::new();
        trailers.insert("grpc-status", HeaderValue::from_static(code));
        reply.send_trailers(trailers).unwrap();
        proxy.wait_state("a", state).await;
    }
}

#[tokio::test]
async fn failed_connections_count_towards_fall_and_only_probes_undo_it() {
    let mut echo = Echo::start("a");
    let proxy = Ringway::start(&(pool([&echo], "") + PASSIVE)).await;
    for (failures, state) in [(2, "up"), (2, "up"), (3, "down")] {
        echo.stop().await;
        for _ in 0..failures {
            assert_eq!(proxy.get("/", &[]).await.status(), 502);
        }
        proxy.wait_state("a", state).await;
        echo.restart();
        for _ in 0..5 {
            assert_eq!(proxy.get("/", &[]).await.upstream(), "a");
        }
        assert_eq!(settled_state(&proxy, "a").await, state);
    }
    proxy.reload(&(pool([&echo], "") + ALERT)).await;
    proxy.wait_state("a", "up").await;
}

#[tokio::test]
async fn client_aborts_slow_replies_and_error_statuses_never_count() {
    let mut upstream = RawUpstream::start();
    let config = pool([named("a", &upstream, "")], "");
    let health = format!("{PASSIVE}fall = 1");
    let proxy = Ringway::start(&format!("{config}{health}")).await;
    let mut client = proxy.connect().await;
    client
        .send("POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\n\r\ncut")
        .await;
    let mut server = upstream.accept().await;
    client.reset();
    server.rest().await;

    let mut rig = Rig { proxy, upstream };
    let (client, mut server) = rig.get().await;
    client.reset();
    server.closed().await;
    for status in [500, 502, 503, 504] {
        let reply =
            format!("HTTP/1.1 {status} No\r\nConnection: close\r\nContent-Length: 0\r\n\r\n");
        assert_eq!(rig.relay(reply).await.status(), status);
    }
    rig.proxy
        .reload(&format!("{config}response_timeout = '50ms'\n{health}"))
        .await;
    assert_eq!(rig.proxy.get("/", &[]).await.status(), 504);
    assert_eq!(settled_state(&rig.proxy, "a").await, "up");
}

#[tokio::test]
async fn all_down_tries_or_rejects_and_recovers_unaided() {
    for policy in ["try", "reject"] {
        let echoes = Echo::many(["a", "b", "c"]);
        let config = format!("{}{ALERT}all_down = '{policy}'", pool(&echoes, ""));
        let proxy = Ringway::start(&config).await;
        for echo in &echoes {
            echo.set_health(500);
            proxy.wait_state(&echo.name, "down").await;
        }
        if policy == "try" {
            assert_eq!(proxy.owners().await, owners_among(&["a", "b", "c"]));
        } else {
            assert_eq!(proxy.get("/", &[("Key", "1")]).await.status(), 503);
            assert_eq!(proxy.get("/", &[]).await.status(), 503);
        }
        assert_eq!(proxy.admin_get("/readyz").await.status(), 200);
        echoes[2].set_health(200);
        proxy.wait_state("c", "up").await;
        assert_eq!(proxy.owners().await, owners_among(&["c"]));
    }
}

#[tokio::test]
async fn flapping_causes_no_storm_of_rebuilds() {
    let mut upstream = RawUpstream::start();
    let config = format!(
        "{}{SCRIPTED}fall = 1\nrise = 1",
        pool([named("a", &upstream, "")], "")
    );
    let began = Instant::now();
    let proxy = Setup::new(&config).spawn().await;
    for flap in 0..=400 {
        answer(upstream.accept().await, [200, 500][flap % 2]).await;
    }
    proxy.wait_state("a", "up").await;
    let rebuilds = proxy.status().await["generation"].as_u64().unwrap();
    assert!(
        rebuilds <= 12 + 2 * began.elapsed().as_secs(),
        "{rebuilds} rebuilds"
    );
}

#[tokio::test]
async fn a_check_takes_a_method_and_headers() {
    for (method, length) in [("HEAD", None), ("POST", Some("0"))] {
        let mut upstream = RawUpstream::start();
        let headers = "{ Authorization = 'Bearer t', User-Agent = 'mine' }";
        let health = format!("{SCRIPTED}method = '{method}'\nheaders = {headers}");
        let config = pool([named("a", &upstream, "")], "") + &health;
        let proxy = Setup::new(&config).spawn().await;
        let mut check = upstream.accept().await;
        let request = check.request().await;
        assert_eq!(request.line, format!("{method} /health HTTP/1.1"));
        assert_eq!(request.header("authorization"), Some("Bearer t"));
        assert_eq!(request.all("user-agent"), ["mine"]);
        assert_eq!(request.header("content-length"), length);
        (check.send("HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\n")).await;
        proxy.wait_state("a", "up").await;
    }
}

#[tokio::test]
async fn expect_body_must_match_besides_the_status() {
    let mut upstream = RawUpstream::start();
    let health = format!("{SCRIPTED}fall = 1\nrise = 1\nexpect_body = '\"status\": ?\"ok\"'");
    let config = pool([named("a", &upstream, "")], "") + &health;
    let proxy = Setup::new(&config).spawn().await;
    for (status, end, error) in [
        (200, "\"ok\"}", None),
        (
            200,
            "\"no\"}",
            Some("the health check's response body does not match `expect_body`"),
        ),
        (200, " \"ok\"}", None),
        (503, "\"ok\"}", Some("the health check got status 503")),
    ] {
        let mut check = upstream.accept().await;
        check.request().await;
        let head = format!("HTTP/1.1 {status} Checked\r\nTransfer-Encoding: chunked\r\n\r\n");
        let body = format!(
            "a\r\n{{\"status\":\r\n{:x}\r\n{end}\r\n0\r\n\r\n",
            end.len()
        );
        check.send(head + &body).await;
        proxy.wait_state("a", error.map_or("up", |_| "down")).await;
        assert_eq!(proxy.upstream_status("a").await["error"].as_str(), error);
    }
}

#[tokio::test]
async fn a_tls_1_3_upstream_that_refuses_our_certificate_is_down() {
    let (ca, stranger) = (Authority::generate(), Authority::generate());
    let serve = |clients, tickets| {
        let mut tls = Arc::unwrap_or_clone(ca.issue(&["api.test"]).server(&[], Some(clients)));
        tls.send_tls13_tickets = tickets;
        RawUpstream::on(Port::reserve(), Some(Arc::new(tls)))
    };
    let upstreams = [
        ("accepts", serve(&ca, 2)),
        ("quiet", serve(&ca, 0)),
        ("refuses", serve(&stranger, 2)),
    ];
    let ours = ca.issue(&["proxy.test"]);
    for (identity, states) in [
        (", cert = 'c.pem', key = 'c.key'", ["up", "up", "down"]),
        ("", ["down"; 3]),
    ] {
        let tls = format!("tls = {{ ca = 'ca.pem', server_name = 'api.test'{identity} }}");
        let entries = upstreams.iter().map(|(name, at)| named(name, at, ""));
        let setup = Setup::new(&(pool(entries, &tls) + PASSIVE))
            .file("ca.pem", ca.pem())
            .file("c.pem", ours.cert.pem())
            .file("c.key", ours.key.serialize_pem());
        let proxy = setup.start().await;
        for ((name, _), state) in upstreams.iter().zip(states) {
            let status = proxy.upstream_status(name).await;
            assert_eq!(status["state"], state, "{status}");
            let error = status["error"].as_str().unwrap_or_default();
            assert_eq!(error.contains("TLS handshake failed"), state == "down");
        }
    }
}
