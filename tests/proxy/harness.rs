//! What other tests assume of the harness itself.

use tokio::net::{TcpListener, TcpStream};

use crate::support::{Conn, Echo};

#[tokio::test]
async fn a_stopped_upstream_refuses_connections_and_keeps_its_port() {
    let mut echo = Echo::start("a");
    let mut conn = Conn::connect(echo.address()).await;
    assert_eq!(conn.get("/", &[]).await.upstream(), "a");

    echo.stop().await;
    conn.closed().await;
    assert!(TcpStream::connect(echo.address()).await.is_err());
    assert!(TcpListener::bind(echo.address()).await.is_err());

    echo.restart();
    let mut conn = Conn::connect(echo.address()).await;
    assert_eq!(conn.call("PUT", "/", &[], b"hi").await.text(), "hi");
}
