//! `idle` and `max`.

use super::*;

#[tokio::test]
async fn an_idle_session_is_forgotten_but_an_open_stream_or_tunnel_is_use() {
    let apps = App::pair();
    let proxy = Ringway::start(&config(&apps, "sessions.idle = '2s'")).await;
    let [streamed, tunnelled, idle] = [0, 1, 2].map(|number| key_of("b", number));
    let (mut stream, mut tunnel) = (proxy.connect().await, proxy.connect().await);
    // One is held by the response that issued it, and one by a request that carries it.
    let issued = [
        ("Key", &*key_of("a", 0)),
        ("Answer-With", &format!("Id: {streamed}")),
    ];
    stream.begin("POST", "/stream", &issued, b"x").await;
    assert_eq!(stream.head().await.upstream(), "a");
    issue(&proxy, "a", &[&format!("Id: {tunnelled}")]).await;
    let upgrade = [
        ("Id", &*tunnelled),
        ("Connection", "upgrade"),
        ("Upgrade", "websocket"),
    ];
    assert_eq!(tunnel.get("/upgrade", &upgrade).await.status(), 101);
    issue(&proxy, "a", &[&format!("Id: {idle}")]).await;

    // Those two, and the key of the stream's request.
    wait_sessions(&proxy, 3).await;
    assert_eq!(owner(&proxy, &idle).await, "b");
    assert_eq!(owner(&proxy, &streamed).await, "a");
    assert_eq!(owner(&proxy, &tunnelled).await, "a");
    drop((stream, tunnel));
    wait_sessions(&proxy, 0).await;
}

#[tokio::test]
async fn a_flood_of_made_up_keys_evicts_no_session_in_use() {
    let apps = App::pair();
    let proxy = Ringway::start(&config(&apps, "sessions.max = 20")).await;
    let ids: Vec<_> = (0..10).map(|number| key_of("b", number)).collect();
    for id in &ids {
        issue(&proxy, "a", &[&format!("Id: {id}")]).await;
        owner(&proxy, id).await;
    }
    let mut flood = proxy.connect().await;
    for key in 0..500 {
        assert_eq!(
            flood
                .get("/", &[("Id", &format!("made up {key}"))])
                .await
                .status(),
            200
        );
    }
    wait_sessions(&proxy, 20).await;
    for id in &ids {
        assert_eq!(owner(&proxy, id).await, "a");
    }
}

#[tokio::test]
async fn a_lower_max_takes_effect_at_a_reload() {
    let apps = App::pair();
    let proxy = Ringway::start(&config(&apps, "sessions = true")).await;
    proxy.owners().await;
    proxy.reload(&config(&apps, "sessions.max = 7")).await;
    wait_sessions(&proxy, 7).await;
}
