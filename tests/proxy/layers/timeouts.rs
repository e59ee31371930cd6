//! A route's own limits, and `grpc-timeout`.

use crate::support::{Echo, Rig, Ringway, pool};

const ROUTES: &str = "routes = [
    { path = '/quick', pool = 'api', response_timeout = '20ms' },
    { path = '/patient', pool = 'api', response_timeout = 'none', stream_timeout = 'none' },
    { pool = 'api' },
]";

const GRPC: (&str, &str) = ("Content-Type", "application/grpc+proto");

#[tokio::test]
async fn a_route_or_a_grpc_deadline_shortens_the_wait() {
    let rig = Rig::with(ROUTES, "response_timeout = 'none'").await;
    assert_eq!(rig.proxy.get("/quick", &[]).await.status(), 504);
    assert_eq!(
        rig.proxy
            .get("/", &[GRPC, ("grpc-timeout", "1m")])
            .await
            .status(),
        504
    );
}

#[tokio::test]
async fn a_route_or_a_grpc_deadline_lengthens_the_wait() {
    let deadline = ("grpc-timeout", "99999999H");
    for (path, headers) in [("/patient", &[][..]), ("/", &[GRPC, deadline])] {
        let mut rig = Rig::with(ROUTES, "response_timeout = '20ms'").await;
        let mut client = rig.proxy.connect().await;
        client.begin("GET", path, headers, b"").await;
        let mut server = rig.upstream.accept().await;
        server.request().await;
        // This begins later, is no gRPC call, and so proves that the pool's timeout has passed.
        assert_eq!(rig.proxy.get("/", &[deadline]).await.status(), 504);
        server.reply("late").await;
        assert_eq!(client.response().await.text(), "late");
    }
}

#[tokio::test]
async fn a_route_replaces_max_body_size_and_the_key() {
    let echoes = Echo::many(["a", "b", "c"]);
    let preamble = "limits = { max_body_size = 4 }
        routes = [{ path = '/big', pool = 'api', max_body_size = 8, key = 'path:2' }, { pool = 'api' }]";
    let proxy = Ringway::start(&(preamble.to_owned() + &pool(&echoes, ""))).await;
    for (path, size, status) in [("/", 5, 413), ("/big", 8, 200), ("/big", 9, 413)] {
        let response = proxy
            .connect()
            .await
            .call("POST", path, &[], &vec![b'x'; size])
            .await;
        assert_eq!(response.status(), status, "{path} {size}");
    }
    for (key, owner) in proxy.owners().await.iter().enumerate().take(20) {
        assert_eq!(
            proxy
                .get(&format!("/big/{key}"), &[("Key", "other")])
                .await
                .upstream(),
            owner
        );
    }
}
