//! Upstreams that log in a connection, as NTLM and Negotiate do.

use tokio::sync::mpsc;

use crate::support::{Conn, NEVER_DOWN, Port, Ringway, Serving, pool, within};

/// Answers 401 on a connection until it has logged in, and reports when such a one closes.
fn server(closed: &mpsc::UnboundedSender<String>) -> (Port, Serving) {
    let (port, closed) = (Port::reserve(), closed.clone());
    let serving = port.serve(None, move |mut conn: Conn| {
        let closed = closed.clone();
        async move {
            let mut user = None;
            while let Ok(request) = conn.try_request().await {
                user = user.or(request.header("authorization").map(String::from));
                match &user {
                    Some(user) => conn.reply(user).await,
                    None => {
                        conn.send("HTTP/1.1 401 No\r\nContent-Length: 0\r\n\r\n")
                            .await
                    }
                }
            }
            if let Some(user) = user {
                let _ = closed.send(user);
            }
        }
    });
    (port, serving)
}

#[tokio::test]
async fn a_connection_that_has_logged_in_serves_its_client_alone_and_closes_with_it() {
    let (sender, mut closed) = mpsc::unbounded_channel();
    let servers = [server(&sender), server(&sender), server(&sender)];
    let ports = servers.iter().map(|(port, _)| port);
    let proxy = Ringway::start(&(pool(ports, "") + NEVER_DOWN)).await;
    for credentials in ["NTLM YQ==", "negotiate Yg==", "Kerberos Yw=="] {
        let (mut user, mut stranger) = (proxy.connect().await, proxy.connect().await);
        let login = user.get("/", &[("Authorization", credentials)]).await;
        assert_eq!(login.text(), credentials);
        for _ in 0..6 {
            assert_eq!(stranger.get("/", &[]).await.status(), 401);
            assert_eq!(user.get("/", &[]).await.text(), credentials);
        }
        drop(user);
        assert_eq!(
            within("the close", closed.recv()).await.unwrap(),
            credentials
        );
    }
}

#[tokio::test]
async fn a_replicated_copy_leaves_no_login_behind() {
    let (sender, mut closed) = mpsc::unbounded_channel();
    let servers = [server(&sender), server(&sender)];
    let settings = "replication = { copies = 2, methods = ['PUT'] }";
    let proxy =
        Ringway::start(&(pool(servers.iter().map(|(port, _)| port), settings) + NEVER_DOWN)).await;
    let mut user = proxy.connect().await;
    user.call(
        "PUT",
        "/",
        &[("Key", "1"), ("Authorization", "NTLM YQ==")],
        b"x",
    )
    .await;
    within("the copy's connection to close", closed.recv()).await;
    for _ in 0..4 {
        assert_eq!(proxy.get("/", &[]).await.status(), 401);
    }
}
