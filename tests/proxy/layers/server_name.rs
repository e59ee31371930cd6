//! `tls.server_name` as a value of the request.

use crate::support::{Authority, Conn, Port, Setup, named, pool};

#[tokio::test]
async fn each_request_is_verified_for_its_own_name_and_a_wrong_one_blames_no_upstream() {
    let (ca, port) = (Authority::generate(), Port::reserve());
    let identity = ca.issue(&["127.0.0.1", "a.test", "b.test"]);
    let _serving = port.serve(Some(identity.server(&[], None)), async |mut conn: Conn| {
        for count in 1.. {
            match conn.try_request().await {
                Ok(_) => conn.reply(&count.to_string()).await,
                Err(_) => break,
            }
        }
    });
    let settings = "tls = { ca = 'ca.pem', server_name = { from = 'host' } }";
    let health =
        "[pools.api.health]\ninterval = '1h'\ntimeout = '1m'\nfall = 1\nall_down = 'reject'\n";
    let config = pool([named("a", &port, "")], settings) + health;
    let proxy = Setup::new(&config).file("ca.pem", ca.pem()).start().await;
    for (host, on_its_connection) in [
        ("a.test", "1"),
        ("b.test", "1"),
        ("A.test:443", "2"),
        ("b.test", "2"),
    ] {
        assert_eq!(
            proxy.get("/", &[("Host", host)]).await.text(),
            on_its_connection,
            "{host}"
        );
        for _ in 0..3 {
            assert_eq!(
                proxy.get("/", &[("Host", "other.test")]).await.status(),
                502
            );
        }
    }
    assert_eq!(proxy.upstream_status("a").await["state"], "up");
}
