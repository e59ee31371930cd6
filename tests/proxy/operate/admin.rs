//! The admin listener's routes, its access rule, its limits, and how it follows reloads.

use std::net::{SocketAddr, TcpListener};

use serde_json::json;

use super::{ask, with_token};
use crate::support::{
    ALERT, Conn, Echo, RawUpstream, Rig, Ringway, Setup, Signal, eventually, named, pool,
};

const OPEN: [&str; 4] = ["GET /", "GET /healthz", "GET /readyz", "GET /metrics"];
const GUARDED: [&str; 3] = ["GET /status", "POST /locate", "POST /reload"];

async fn statuses<const N: usize>(
    admin: SocketAddr,
    lines: [&str; N],
    headers: &[(&str, &str)],
) -> [u16; N] {
    let mut statuses = [0; N];
    for (status, line) in statuses.iter_mut().zip(lines) {
        let body = if line == "POST /locate" {
            r#"{"key":"k"}"#
        } else {
            ""
        };
        *status = ask(admin, line, headers, body).await.status();
    }
    statuses
}

fn on(address: impl std::fmt::Display, echo: &Echo) -> String {
    format!("{}[admin]\naddress = '{address}'\n", pool([echo], ""))
}

#[tokio::test]
async fn status_describes_each_upstream() {
    let [a, b] = Echo::many(["a", "b"]);
    b.set_health(503);
    let heavy = named("a", format!("'{}'", a.address()), ", weight = 2");
    let proxy = Ringway::start(&(pool([heavy, b.to_string()], "") + ALERT)).await;
    for target in ["/", "/status/404", "/status/500"] {
        proxy.get(target, &[("Key", "k")]).await;
    }
    proxy.wait_upstream("a", "requests", 3).await;
    proxy.wait_upstream("a", "in_flight", 0).await;

    let status = proxy.status().await;
    assert_eq!(status["generation"], 1);
    assert_eq!(status["ready"], true);
    assert_eq!(status["listeners"], json!(proxy.listeners));
    assert_eq!(status["changes"], json!([]));
    let api = &status["pools"]["api"];
    assert_eq!(api["key"], json!(["header:key"]));
    let (up, down) = (&api["upstreams"][0], &api["upstreams"][1]);
    assert_eq!(up["address"], a.address().to_string());
    assert_eq!(
        json!([up["state"], up["weight"], up["errors"]]),
        json!(["up", 2, 1])
    );
    assert!((up["share"].as_f64().unwrap() - 1.0).abs() < 1e-6, "{up}");
    assert!(up["idle_seconds"].is_f64() && up["error"].is_null(), "{up}");
    assert_eq!(
        json!([down["state"], down["share"], down["idle_seconds"]]),
        json!(["down", 0.0, null])
    );
    assert!(down["error"].as_str().unwrap().contains("503"), "{down}");
}

#[tokio::test]
async fn a_draining_upstream_shows_what_it_still_has_in_flight() {
    let mut rig = Rig::start("").await;
    let (mut client, mut server) = rig.get().await;
    let address = &rig.upstream.address;
    let entry = format!("{{ address = '{address}', drain = true }}");
    rig.proxy.reload(&pool([entry], "")).await;
    let upstream = rig.proxy.upstream_status(address).await;
    assert_eq!(
        json!([upstream["state"], upstream["in_flight"]]),
        json!(["draining", 1])
    );

    server.reply("done").await;
    assert_eq!(client.response().await.status(), 200);
    rig.proxy.wait_upstream(address, "in_flight", 0).await;
    assert!(rig.proxy.upstream_status(address).await["idle_seconds"].is_f64());
}

#[tokio::test]
async fn readiness_lasts_from_the_first_probes_until_shutdown_begins() {
    let mut upstream = RawUpstream::start();
    let health = "health = { path = '/health', interval = '1h', timeout = '1m' }";
    let config = format!("shutdown_delay = '1h'\n{}", pool([&upstream], health));
    let proxy = Setup::new(&config).spawn().await;
    let probes = async || statuses(proxy.admin, ["GET /healthz", "GET /readyz"], &[]).await;

    let mut probe = upstream.accept().await;
    probe.request().await;
    assert_eq!(probes().await, [200, 503]);
    let starting = proxy.upstream_status(&upstream.address).await;
    assert_eq!(starting["state"], "starting");

    // Ready, although its only upstream is down.
    probe
        .send("HTTP/1.1 500 No\r\nContent-Length: 0\r\n\r\n")
        .await;
    eventually("readiness", async || probes().await == [200, 200]).await;
    proxy.signal(Signal::TERM);
    proxy.stderr.wait_for("shutting down").await;
    assert_eq!(probes().await, [200, 503]);
}

#[tokio::test]
async fn without_a_token_other_sites_get_only_the_open_routes() {
    let echo = Echo::start("a");
    let proxy = Ringway::start(&pool([&echo], "")).await;
    for header in [
        ("Host", "rebound.test"),
        ("Origin", "http://elsewhere.test"),
        ("Sec-Fetch-Site", "cross-site"),
    ] {
        assert_eq!(statuses(proxy.admin, OPEN, &[header]).await, [200; 4]);
        assert_eq!(statuses(proxy.admin, GUARDED, &[header]).await, [403; 3]);
    }
    assert_eq!(proxy.status().await["generation"], 1);
    let own = format!("http://{}", proxy.admin);
    assert_eq!(
        statuses(proxy.admin, GUARDED, &[("Origin", &own)]).await,
        [200; 3]
    );
}

#[tokio::test]
async fn a_route_to_the_admin_listener_does_not_make_clients_local() {
    let echo = Echo::start("a");
    let proxy = Ringway::start(&pool([&echo], "")).await;
    proxy
        .reload(&pool([format!("'{}'", proxy.admin)], ""))
        .await;
    let host = [("Host", "localhost")];
    assert_eq!(proxy.get("/healthz", &host).await.status(), 200);
    assert_eq!(proxy.get("/status", &host).await.status(), 403);
}

#[tokio::test]
async fn a_token_binds_loopback_too_and_a_reload_replaces_it_on_open_connections() {
    let echo = Echo::start("a");
    let proxy = Ringway::start(&(pool([&echo], "") + &with_token("first-secret"))).await;
    let first = [("Authorization", "Bearer first-secret")];
    let second = [("Authorization", "Bearer second-secret")];
    assert_eq!(statuses(proxy.admin, OPEN, &[]).await, [200; 4]);
    assert_eq!(statuses(proxy.admin, GUARDED, &[]).await, [401; 3]);
    assert_eq!(statuses(proxy.admin, GUARDED, &second).await, [401; 3]);
    assert_eq!(statuses(proxy.admin, GUARDED, &first).await, [200; 3]);
    proxy.stderr.wait_for("nothing changed").await;

    let mut conn = Conn::connect(proxy.admin).await;
    assert_eq!(conn.get("/status", &first).await.status(), 200);
    proxy
        .reload(&(pool([&echo], "") + &with_token("second-secret")))
        .await;
    let refused = conn.get("/status", &first).await;
    assert_eq!(refused.status(), 401);
    assert!(
        refused
            .header("www-authenticate")
            .unwrap()
            .starts_with("Bearer")
    );
    let status = conn.get("/status", &second).await;
    assert_eq!(status.status(), 200);
    assert!(!(status.text() + &proxy.stderr.all().concat()).contains("-secret"));
}

#[tokio::test]
async fn wrong_paths_and_methods_say_what_is_right() {
    let echo = Echo::start("a");
    let proxy = Ringway::start(&pool([&echo], "")).await;
    for (line, allowed) in [("GET /reload", "POST"), ("POST /status", "GET, HEAD")] {
        let reply = ask(proxy.admin, line, &[], "").await;
        assert_eq!(
            (reply.status(), reply.header("allow")),
            (405, Some(allowed))
        );
    }
    let missing = ask(proxy.admin, "GET /health", &[], "").await;
    assert_eq!(missing.status(), 404);
    assert!(missing.text().contains("/healthz"), "{missing:?}");
    let lines = ["HEAD /readyz", "GET /readyz?verbose"];
    assert_eq!(statuses(proxy.admin, lines, &[]).await, [200; 2]);
    assert_eq!(proxy.status().await["generation"], 1);
}

#[tokio::test]
async fn the_page_holds_no_data_and_may_load_nothing() {
    let echo = Echo::start("private-name");
    let proxy = Ringway::start(&pool([&echo], "")).await;
    let page = proxy.admin_get("/").await;
    assert_eq!(
        page.header("content-type"),
        Some("text/html; charset=utf-8")
    );
    let policy = page.header("content-security-policy").unwrap();
    assert!(policy.starts_with("default-src 'none';") && !policy.contains("unsafe"));
    assert!(!page.text().contains("private-name"));
}

#[tokio::test]
async fn a_body_past_the_limit_gets_413() {
    let echo = Echo::start("a");
    let proxy = Ringway::start(&pool([&echo], "")).await;
    let head = "POST /locate HTTP/1.1\r\nHost: localhost\r\n";
    let mut conn = Conn::connect(proxy.admin).await;
    let declared = conn
        .ask(format!("{head}Content-Length: 4194305\r\n\r\n"))
        .await;
    assert_eq!(declared.status(), 413);

    let mut conn = Conn::connect(proxy.admin).await;
    conn.send(format!(
        "{head}Transfer-Encoding: chunked\r\n\r\n400001\r\n"
    ))
    .await;
    assert_eq!(conn.ask(vec![b' '; 0x40_0001]).await.status(), 413);
}

#[tokio::test]
async fn idle_connections_give_way_to_a_probe() {
    let echo = Echo::start("a");
    let proxy = Ringway::start(&pool([&echo], "")).await;
    let mut idle = Vec::new();
    for _ in 0..64 {
        idle.push(Conn::connect(proxy.admin).await);
    }
    assert_eq!(proxy.admin_get("/healthz").await.status(), 200);
    idle[0].closed().await;
    assert_eq!(idle[1].get("/healthz", &[]).await.status(), 200);
}

#[tokio::test]
async fn a_reload_moves_removes_and_adds_the_listener() {
    let echo = Echo::start("a");
    let proxy = Ringway::start(&pool([&echo], "")).await;
    let mut kept_alive = Conn::connect(proxy.admin).await;
    assert_eq!(kept_alive.get("/healthz", &[]).await.status(), 200);

    // The answer comes from the listener that the reload closes.
    proxy.setup.configure(&on("0.0.0.0:0", &echo));
    assert_eq!(
        ask(proxy.admin, "POST /reload", &[], "").await.status(),
        200
    );
    kept_alive.closed().await;
    proxy.stderr.wait_for("reloaded").await;
    let port = proxy.logged_listeners().pop().unwrap().port();
    let moved = SocketAddr::from(([127, 0, 0, 1], port));
    assert_eq!(statuses(moved, GUARDED, &[]).await, [200; 3]);
    proxy.stderr.wait_for("nothing changed").await;

    // Fewer addresses, on the port that it holds.
    proxy.reload(&on(moved, &echo)).await;
    assert_eq!(proxy.logged_listeners().pop(), Some(moved));
    assert_eq!(statuses(moved, OPEN, &[]).await, [200; 4]);

    let listener = "workers = 1\n[[listeners]]\naddress = '127.0.0.1:0'\n";
    proxy
        .setup
        .write("ringway.toml", listener.to_owned() + &pool([&echo], ""));
    assert!(proxy.hang_up().await.contains("reloaded"));
    TcpListener::bind(moved).expect("the port is free");

    proxy.reload(&pool([&echo], "")).await;
    let added = proxy.logged_listeners().pop().unwrap();
    assert_eq!(statuses(added, OPEN, &[]).await, [200; 4]);
}

#[tokio::test]
async fn a_taken_port_is_named_and_changes_nothing() {
    let echo = Echo::start("a");
    let mut proxy = Ringway::start(&pool([&echo], "")).await;
    let second = Setup::new(&on(proxy.admin, &echo)).command(&["run"]).await;
    let complaint = String::from_utf8_lossy(&second.stderr);
    assert_eq!(second.status.code(), Some(1));
    assert!(
        complaint.contains(&format!("cannot listen on {}", proxy.admin)),
        "{complaint}"
    );

    let holder = TcpListener::bind("127.0.0.1:0").unwrap();
    let taken = holder.local_addr().unwrap();
    proxy.allow_error("reload failed");
    proxy.setup.configure(&on(taken, &echo));
    let refused = ask(proxy.admin, "POST /reload", &[], "").await;
    assert_eq!(refused.status(), 409);
    assert!(refused.text().contains(&taken.to_string()), "{refused:?}");
    assert_eq!(proxy.status().await["generation"], 1);
}
