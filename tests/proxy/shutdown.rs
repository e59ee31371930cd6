//! Stop signals, and what the service manager is told.

use tokio::net::UnixDatagram;

use crate::reload::wait_until_closed;
use crate::support::{
    ALERT, CHUNKED_REPLY, Echo, H2Client, RawUpstream, Rig, Ringway, Setup, Signal, eventually,
    owners_among, pool, within,
};
use crate::upgrades::{assert_carries, tunnel};

/// No timeout closes anything.
const PATIENT: &str =
    "shutdown_timeout = '1h'\n[limits]\nheader_timeout = '1h'\nidle_timeout = '1h'\n";

async fn begin_draining(proxy: &Ringway, signal: Signal) {
    proxy.signal(signal);
    wait_until_closed(proxy.listeners[0]).await;
}

#[tokio::test]
async fn accepted_requests_finish_and_the_exit_status_is_0() {
    for signal in [Signal::TERM, Signal::INT, Signal::QUIT] {
        let mut rig = Rig::with(PATIENT, "").await;
        let (mut waiting, mut slow) = rig.get().await;
        let (mut reading, mut streaming) = rig.get().await;
        streaming.send(CHUNKED_REPLY).await;
        let mut stream = reading.head().await;
        begin_draining(&rig.proxy, signal).await;
        assert_eq!(rig.proxy.admin_get("/readyz").await.status(), 503);
        assert_eq!(rig.proxy.admin_get("/healthz").await.status(), 200);

        slow.reply("late").await;
        assert_eq!(waiting.response().await.text(), "late");
        waiting.closed().await;
        streaming.send("3\r\nend\r\n0\r\n\r\n").await;
        reading.try_body(&mut stream).await.unwrap();
        assert_eq!(stream.text(), "end");
        assert_eq!(rig.proxy.exited().await.code(), Some(0));
        eventually("both access lines", async || rig.proxy.stdout.count() == 2).await;
    }
}

#[tokio::test]
async fn a_request_whose_head_has_begun_is_served() {
    let echo = Echo::start("a");
    let mut proxy = Ringway::start(&format!("{PATIENT}{}", pool([&echo], ""))).await;
    let mut client = proxy.connect().await;
    client.send("POST / HTTP/1.1\r\nHost: a\r\n").await;
    // One worker takes connections in order, so it has read the first by the second's reply.
    proxy.get("/", &[]).await;
    begin_draining(&proxy, Signal::TERM).await;
    let reply = client.ask("Content-Length: 2\r\n\r\nhi").await;
    assert_eq!(reply.text(), "hi");
    assert_eq!(reply.header("connection"), Some("close"));
    assert_eq!(proxy.exited().await.code(), Some(0));
}

#[tokio::test]
async fn idle_and_silent_connections_do_not_delay_the_exit() {
    let echo = Echo::start("a");
    let mut proxy = Ringway::start(&format!("{PATIENT}{}", pool([&echo], ""))).await;
    let (mut silent, mut idle) = (proxy.connect().await, proxy.connect().await);
    idle.get("/", &[]).await;
    let h2 = H2Client::connect(proxy.listeners[0]).await;
    h2.get("/", &[]).await;
    proxy.signal(Signal::TERM);
    silent.closed().await;
    idle.closed().await;
    assert_eq!(proxy.exited().await.code(), Some(0));
}

#[tokio::test]
async fn http2_gets_goaway_and_its_open_streams_finish() {
    let mut rig = Rig::with(PATIENT, "").await;
    let client = H2Client::connect(rig.proxy.listeners[0]).await;
    let (response, _stream) = client.open("GET", "/", &[], true).await;
    let mut server = rig.upstream.accept().await;
    server.request().await;
    rig.proxy.signal(Signal::TERM);
    eventually("GOAWAY", async || {
        let refusal = client.sender.clone().ready().await.err();
        refusal
            .is_some_and(|error| error.is_go_away() && error.reason() == Some(h2::Reason::NO_ERROR))
    })
    .await;
    server.reply("late").await;
    assert_eq!(H2Client::response(response).await.unwrap().text(), "late");
    assert_eq!(rig.proxy.exited().await.code(), Some(0));
}

#[tokio::test]
async fn a_tunnel_works_while_the_proxy_drains() {
    let mut rig = Rig::with(PATIENT, "").await;
    let (mut client, mut server) = tunnel(&mut rig).await;
    begin_draining(&rig.proxy, Signal::TERM).await;
    for _ in 0..100 {
        assert_carries(&mut client, &mut server).await;
    }
    drop((client, server));
    assert_eq!(rig.proxy.exited().await.code(), Some(0));
}

#[tokio::test]
async fn shutdown_timeout_ends_tunnels_and_requests() {
    let mut rig = Rig::with("shutdown_timeout = '200ms'", "").await;
    let (mut client, _server) = tunnel(&mut rig).await;
    let (mut waiting, _silent) = rig.get().await;
    rig.proxy.signal(Signal::TERM);
    assert_eq!(rig.proxy.exited().await.code(), Some(0));
    client.closed().await;
    waiting.closed().await;
}

#[tokio::test]
async fn through_shutdown_delay_it_is_not_ready_but_serves_and_follows_health() {
    let echoes = Echo::many(["a", "b"]);
    let config = format!("shutdown_delay = '1h'{}{ALERT}", pool(&echoes, ""));
    let mut proxy = Ringway::start(&config).await;
    proxy.signal(Signal::TERM);
    proxy.stderr.wait_for("shutting down").await;
    assert_eq!(proxy.admin_get("/readyz").await.status(), 503);
    assert_eq!(proxy.owners().await, owners_among(&["a", "b"]));
    echoes[0].set_health(500);
    proxy.wait_state("a", "down").await;
    assert_eq!(proxy.owners().await, owners_among(&["b"]));
    proxy.signal(Signal::TERM);
    assert_eq!(proxy.exited().await.code(), Some(0));

    let mut proxy = Ringway::start(&config.replace("1h", "100ms")).await;
    proxy.signal(Signal::TERM);
    assert_eq!(proxy.exited().await.code(), Some(0));
}

#[tokio::test]
async fn a_second_signal_exits_at_once_and_sighup_does_not() {
    let mut rig = Rig::with(PATIENT, "").await;
    let (mut client, mut server) = tunnel(&mut rig).await;
    begin_draining(&rig.proxy, Signal::TERM).await;
    rig.proxy.signal(Signal::HUP);
    assert_carries(&mut client, &mut server).await;
    rig.proxy.signal(Signal::INT);
    assert_eq!(rig.proxy.exited().await.code(), Some(0));
    rig.proxy.stderr.wait_for("exiting at once").await;
}

#[tokio::test]
async fn a_stop_during_start_up_does_not_wait_for_probes() {
    let mut hung = RawUpstream::start();
    let mut proxy = Setup::new(&(pool([&hung], "") + ALERT)).spawn().await;
    let _probe = hung.accept().await;
    proxy.signal(Signal::TERM);
    assert_eq!(proxy.exited().await.code(), Some(0));
}

#[tokio::test]
async fn the_service_manager_hears_of_readiness_reloads_and_the_stop() {
    let echo = Echo::start("a");
    let setup = Setup::new(&pool([&echo], ""));
    let path = setup.path("notify");
    let manager = UnixDatagram::bind(&path).unwrap();
    let mut proxy = setup
        .env("NOTIFY_SOCKET", path.to_str().unwrap())
        .spawn()
        .await;
    proxy.allow_error("reload failed");
    let notice = async || {
        let mut text = [0; 256];
        let length = within("a notice", manager.recv(&mut text)).await.unwrap();
        String::from_utf8_lossy(&text[..length]).trim().to_owned()
    };
    assert_eq!(notice().await, "READY=1");
    assert_eq!(proxy.admin_get("/readyz").await.status(), 200);
    for config in [pool([&echo], "retries = 1"), "not TOML".into()] {
        proxy.setup.configure(&config);
        proxy.signal(Signal::HUP);
        assert!(notice().await.starts_with("RELOADING=1\nMONOTONIC_USEC="));
        assert_eq!(notice().await, "READY=1");
    }
    proxy.signal(Signal::TERM);
    assert_eq!(notice().await, "STOPPING=1");
}
