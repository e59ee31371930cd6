//! `ringway demo`: what it prints can be done, and does what it says.

use std::net::{SocketAddr, TcpListener};

use super::ask;
use crate::support::{Ringway, Setup, Signal, eventually};

async fn start(admin: &str) -> Ringway {
    let arguments = ["demo", "--listen", "127.0.0.1:0", "--admin", admin];
    let demo = Setup::new("").arguments(&arguments).start().await;
    demo.stdout.wait_for("your own servers").await;
    demo
}

async fn owners(demo: &Ringway) -> Vec<String> {
    let (mut conn, mut owners) = (demo.connect().await, Vec::new());
    for key in 0..60 {
        let reply = conn.get("/", &[("Session-ID", &key.to_string())]).await;
        let owner = reply.header("x-upstream").expect("an upstream");
        assert_eq!(reply.text(), format!("Hello from {owner}\n"));
        owners.push(owner.to_owned());
    }
    owners
}

/// Does what the printed `curl -X POST` line that ends in `path` does.
async fn post(demo: &Ringway, path: &str) {
    let line = demo.stdout.wait_for(path).await;
    let proxy = demo.listeners[0];
    assert_eq!(line.trim(), format!("curl -X POST http://{proxy}{path}"));
    assert_eq!(
        ask(proxy, &format!("POST {path}"), &[], "").await.status(),
        200
    );
}

/// Runs the printed `ringway locate` line, and gives its output.
async fn locate(demo: &Ringway) -> String {
    let line = demo.stdout.wait_for("ringway locate").await;
    let arguments = (line.trim().strip_prefix(env!("CARGO_BIN_EXE_ringway")))
        .expect("the path that the demo was started by");
    let arguments: Vec<_> = arguments.split_whitespace().collect();
    let output = demo.setup.command(&arguments).await;
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[tokio::test]
async fn an_upstream_goes_down_and_only_its_keys_move() {
    let mut demo = start("127.0.0.1:0").await;
    let link = demo.stdout.wait_for("Status page").await;
    assert!(
        link.ends_with(&format!(" http://{}/", demo.admin)),
        "{link}"
    );
    let counted = async || demo.counted("ringway_requests_total", "2xx").await > 0;
    eventually("the demo's own traffic", counted).await;
    assert!(
        locate(&demo)
            .await
            .contains("is first in the key's preference list")
    );

    let before = owners(&demo).await;
    assert!(
        ["a", "b", "c"]
            .iter()
            .all(|name| before.iter().any(|owner| owner == name))
    );
    post(&demo, "/down/b").await;
    demo.wait_state("b", "down").await;
    for (before, now) in before.iter().zip(owners(&demo).await) {
        assert_eq!(*before == "b", *before != now);
    }

    // With all down, the way back still works.
    for name in ["a", "c"] {
        ask(demo.listeners[0], &format!("POST /down/{name}"), &[], "").await;
        demo.wait_state(name, "down").await;
    }
    post(&demo, "/up/b").await;
    for name in ["a", "b", "c"] {
        ask(demo.listeners[0], &format!("POST /up/{name}"), &[], "").await;
        demo.wait_state(name, "up").await;
    }
    assert_eq!(owners(&demo).await, before);

    demo.signal(Signal::INT);
    assert!(demo.exited().await.success());
}

#[tokio::test]
async fn off_loopback_it_makes_a_new_token_and_prints_the_link() {
    let mut tokens = Vec::new();
    for _ in 0..2 {
        let demo = start(":0").await;
        let admin = SocketAddr::from(([127, 0, 0, 1], demo.admin.port()));
        let link = demo.stdout.wait_for("Status page").await;
        let (_, token) = link
            .split_once(&format!("http://{admin}/#token="))
            .expect("a token");
        assert_eq!(ask(admin, "GET /status", &[], "").await.status(), 401);
        let bearer = [("Authorization", &*format!("Bearer {token}"))];
        assert_eq!(ask(admin, "GET /status", &bearer, "").await.status(), 200);
        assert!(locate(&demo).await.contains("carol"));
        tokens.push(token.to_owned());
    }
    assert!(
        tokens[0] != tokens[1] && tokens[0].len() == 32,
        "{tokens:?}"
    );
}

#[tokio::test]
async fn a_taken_port_is_named_with_the_way_out() {
    let holder = TcpListener::bind("127.0.0.1:0").unwrap();
    let taken = holder.local_addr().unwrap().to_string();
    let arguments = ["demo", "--listen", &taken, "--admin", "127.0.0.1:0"];
    let output = Setup::new("").command(&arguments).await;
    let complaint = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(1));
    assert!(
        complaint.contains(&taken) && complaint.contains("--listen"),
        "{complaint}"
    );
}

#[tokio::test]
async fn logins_survive_a_scale_up_only_with_sessions() {
    let demo = start("127.0.0.1:0").await;
    let survivors = async |path: &str| -> usize {
        let reply = ask(demo.listeners[0], &format!("POST {path}"), &[], "").await;
        let text = reply.text();
        let count = text.lines().last().and_then(|line| line.split(' ').next());
        count.and_then(|count| count.parse().ok()).expect(&text)
    };
    assert!(survivors("/add/d").await < 50);
    survivors("/remove/d").await;

    post(&demo, "/sessions/on").await;
    let login = demo.get("/login", &[]).await;
    let cookie = login.header("Set-Cookie").unwrap().split(';').next();
    assert_eq!(survivors("/add/d").await, 60);
    assert_eq!(survivors("/remove/d").await, 60);
    let me = demo.get("/me", &[("Cookie", cookie.unwrap())]).await;
    assert_eq!(me.header("X-Upstream"), login.header("X-Upstream"));
}
