//! A server that keeps sessions in memory, to try `pin`, `handoff` and `replication` on.
//!
//! ```sh
//! cargo run --example stateful -- 127.0.0.1:9001
//! ```
//!
//! `docs/reference/moving-keys.md` puts several behind the proxy.

mod backend;

use std::io;

use tokio::net::TcpListener;

#[tokio::main(flavor = "current_thread")]
async fn main() -> io::Result<()> {
    let address = std::env::args().nth(1);
    let listener = TcpListener::bind(address.as_deref().unwrap_or("127.0.0.1:9001")).await?;
    println!("serving on {}", listener.local_addr()?);
    let backend = std::sync::Arc::new(backend::Backend::default());
    loop {
        let (connection, _) = listener.accept().await?;
        tokio::spawn(backend.clone().serve(connection));
    }
}
