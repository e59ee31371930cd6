//! `status`, `reload` and `health`, against a running proxy.

use serde_json::json;

use super::cli::{Ran, run, start, table_of};
use super::with_token;
use crate::support::{ALERT, Echo, Port, Ringway, Setup, Signal, pool};

#[tokio::test]
async fn status_shows_states_shares_and_changes() {
    let echoes = Echo::many(["a", "b"]);
    let proxy = start(&(pool(&echoes, "") + ALERT)).await;
    echoes[1].set_health(503);
    proxy.wait_state("b", "down").await;
    proxy.get("/status/500", &[]).await;
    proxy.wait_upstream("a", "errors", 1).await;
    proxy.wait_upstream("a", "in_flight", 0).await;

    let Ran { code, out, .. } = run(&proxy.setup, "status").await;
    let row = |name: &str| {
        let mut rows = out
            .lines()
            .map(|line| Vec::from_iter(line.split_whitespace()));
        rows.find(|row| row.first() == Some(&name)).expect("a row")
    };
    assert_eq!(code, 0);
    assert_eq!(
        row("a")[2..8],
        ["up", "1", "100.0%", "0", "1", "1"],
        "{out}"
    );
    assert_eq!(
        row("b")[2..],
        ["down", "1", "0.0%", "0", "0", "0", "-"],
        "{out}"
    );
    assert!(row("b:").concat().contains("503"), "{out}");
    assert!(
        out.contains("api  down: b (") && out.contains("% of keys moved)"),
        "{out}"
    );

    let json = run(&proxy.setup, "status --pool api --json").await.json();
    assert_eq!(json["pools"]["api"]["upstreams"][1]["state"], "down");
    assert_eq!(json["changes"][0]["cause"], "health");
    (run(&proxy.setup, "status --pool web").await).failed(1, "the proxy has api");
}

#[tokio::test]
async fn reload_reports_the_changes_or_the_faults() {
    let echoes = Echo::many(["a", "b"]);
    let mut proxy = start(&pool(&echoes[..1], "")).await;
    let same = run(&proxy.setup, "reload").await;
    assert_eq!(same.out, "reloaded as generation 3; nothing changed\n");

    proxy
        .setup
        .configure(&(pool(&echoes, "") + &table_of(&proxy)));
    let grown = run(&proxy.setup, "reload").await;
    assert!(
        grown.code == 0 && grown.out.contains("added b"),
        "{grown:?}"
    );

    proxy.allow_error("reload failed");
    proxy
        .setup
        .configure(&(pool(&echoes, "retrys = 1\nvnodes = 0") + &table_of(&proxy)));
    let broken = run(&proxy.setup, "reload").await;
    broken.failed(1, "ringway.toml:5:1");
    broken.failed(1, "vnodes");
    let json = run(&proxy.setup, "reload --json").await.json();
    assert_eq!(
        (&json["ok"], json["faults"].as_array().unwrap().len()),
        (&json!(false), 2)
    );

    // The broken file still says where to ask.
    let status = run(&proxy.setup, "status").await;
    assert!(
        status.code == 0 && status.out.contains("retrys"),
        "{status:?}"
    );
    assert_eq!(run(&proxy.setup, "health").await.out, "ready\n");
}

#[tokio::test]
async fn reload_says_when_the_proxy_read_another_file() {
    let echoes = Echo::many(["a", "b"]);
    let proxy = start(&pool(&echoes[..1], "")).await;
    let [own, new, link] =
        ["ringway.toml", "new.toml", "link.toml"].map(|name| proxy.setup.path(name));
    proxy
        .setup
        .write("new.toml", pool(&echoes, "") + &table_of(&proxy));
    std::os::unix::fs::symlink(&own, &link).unwrap();

    let other = run(&proxy.setup, &format!("reload -c {}", new.display())).await;
    other.failed(0, &format!("warning: the proxy read {}", own.display()));
    other.failed(0, &format!("and not {}", new.display()));
    assert!(
        other.out.contains("ringway.toml as generation"),
        "{other:?}"
    );
    let same = run(
        &proxy.setup,
        &format!("reload --json -c {}", link.display()),
    )
    .await;
    assert_eq!((&same.json()["file"], &*same.err), (&json!(own), ""));
}

#[tokio::test]
async fn reload_names_the_upstreams_that_it_leaves_down() {
    let (echoes, closed) = (Echo::many(["a", "b"]), Port::reserve());
    let proxy = start(&pool(&echoes, "")).await;
    let mistyped = ["a", "b"].map(|name| format!("{{ name = '{name}', address = {closed} }}"));
    proxy
        .setup
        .configure(&(pool(mistyped, "") + &table_of(&proxy)));
    let first = run(&proxy.setup, "reload").await;
    first.failed(0, "warning: pool `api`: a is ");
    first.failed(0, "; b is ");

    proxy.wait_state("a", "down").await;
    let again = run(&proxy.setup, "reload --json").await;
    again.failed(0, "a is down (");
    assert_eq!(again.json()["unavailable"][0]["upstream"], "a");
}

#[tokio::test]
async fn status_aligns_and_escapes_names() {
    let echo = Echo::start("a");
    let entry = |name| format!("{{ name = '{name}', address = '{}' }}", echo.address());
    let proxy = start(&pool(["北京", "abcd", "a\u{202e}"].map(entry), "")).await;
    let out = run(&proxy.setup, "status").await.out;
    for cell in ["北京       127", "abcd       127", r"a\u{202e}  127"] {
        assert!(out.contains(cell), "{out}");
    }
}

#[tokio::test]
async fn the_token_comes_from_the_flag_the_environment_or_the_file() {
    let echo = Echo::start("a");
    let proxy = Ringway::start(&(pool([&echo], "") + &with_token("s3cret"))).await;
    let status = format!("status --admin http://{}/", proxy.admin);
    let bare = Setup::new(&pool([&echo], "")).env("RINGWAY_ADMIN_TOKEN", "");
    run(&bare, &status)
        .await
        .failed(1, "the admin token is needed");
    run(&bare, &format!("{status} --token nope"))
        .await
        .failed(1, "the admin token is wrong");
    assert_eq!(
        run(&bare, &format!("{status} --token s3cret")).await.code,
        0
    );
    assert_eq!(
        run(&bare, &format!("health --admin {}", proxy.admin))
            .await
            .code,
        0
    );

    bare.configure(&format!(
        "{}{}token = 's3cret'",
        pool([&echo], ""),
        table_of(&proxy)
    ));
    assert_eq!(run(&bare, "status").await.code, 0);
    let exported = Setup::new("").env("RINGWAY_ADMIN_TOKEN", "s3cret");
    assert_eq!(run(&exported, &status).await.code, 0);
}

#[tokio::test]
async fn a_stranger_is_recognised_and_never_gets_the_file_s_token() {
    let echo = Echo::start("a");
    let setup = Setup::new(&(pool([&echo], "") + &with_token("s3cret")));
    let setup = setup.env("RINGWAY_ADMIN_TOKEN", "");
    let asked = run(&setup, &format!("status --admin {}", echo.address())).await;
    asked.failed(
        1,
        "does not answer /status as ringway's admin listener does",
    );
    assert_eq!(echo.last().header("authorization"), None);
    let asked = run(&setup, &format!("health --admin {}", echo.address())).await;
    asked.failed(1, "does not answer /readyz as");
}

#[tokio::test]
async fn health_fails_once_shutdown_begins() {
    let echo = Echo::start("a");
    let proxy = start(&format!("shutdown_delay = '1h'\n{}", pool([&echo], ""))).await;
    assert_eq!(
        run(&proxy.setup, "health --json").await.json(),
        json!({"ok": true})
    );
    proxy.signal(Signal::TERM);
    proxy.stderr.wait_for("shutting down").await;
    let stopping = run(&proxy.setup, "health --json").await;
    stopping.failed(1, "not ready");
    assert_eq!(stopping.json(), json!({"ok": false}));
}

#[tokio::test]
async fn with_no_admin_listener_health_tries_the_first_listener() {
    let echo = Echo::start("a");
    let (proxy, closed) = (Ringway::start(&pool([&echo], "")).await, Port::reserve());
    let setup = Setup::new("");
    for (address, code) in [(proxy.listeners[0], 0), (closed.address, 1)] {
        let listener = format!("[[listeners]]\naddress = '{address}'\n");
        setup.write("ringway.toml", listener + &pool([&echo], ""));
        let Ran {
            code: got,
            out,
            err,
        } = run(&setup, "health").await;
        assert!(
            got == code && (out + &err).contains(&address.to_string()),
            "{err}"
        );
    }
    run(&setup, "status")
        .await
        .failed(1, "add an [admin] table");
}

#[tokio::test]
async fn an_admin_listener_that_cannot_be_found_is_explained() {
    let (echo, closed) = (Echo::start("a"), Port::reserve());
    let setup = Setup::new(&pool([&echo], ""));
    for command in ["status", "reload", "health"] {
        run(&setup, command)
            .await
            .failed(1, "only the proxy's log knows the port");
        let refused = run(&setup, &format!("{command} --admin {}", closed.address)).await;
        refused.failed(
            1,
            &format!("cannot reach the admin listener at {}", closed.address),
        );
        run(&setup, &format!("{command} --admin 9901"))
            .await
            .failed(2, "HOST:PORT");
    }
}

#[tokio::test]
async fn reload_says_how_to_apply_an_edit_to_the_admin_table() {
    let (echo, closed) = (Echo::start("a"), Port::reserve());
    let pool = pool([&echo], "");
    let proxy = Ringway::start(&(pool.clone() + &with_token("old"))).await;
    let edited = Setup::new(&format!("{pool}{}token = 'new'", table_of(&proxy)));
    let edited = edited.env("RINGWAY_ADMIN_TOKEN", "");
    (run(&edited, "reload").await).failed(1, "the proxy needs the old one until it reloads");
    assert_eq!(run(&edited, "reload --token old").await.code, 0);

    edited.configure(&format!("{pool}\n[admin]\naddress = '{}'", closed.address));
    (run(&edited, "reload").await).failed(1, "pass the old address as --admin");
}

#[tokio::test]
async fn run_with_flags_alone_reads_the_key_that_a_file_would() {
    let echo = Echo::start("a");
    for (flags, sources) in [
        ("", ["header", "ip"]),
        (" --key cookie:s --key host", ["cookie", "host"]),
    ] {
        let line = format!(
            "run --listen 127.0.0.1:0 --upstream {}{flags}",
            echo.address()
        );
        let setup = Setup::new("").arguments(&Vec::from_iter(line.split(' ')));
        let proxy = setup.start().await;
        proxy
            .get("/", &[("Session-ID", "x"), ("Cookie", "s=x")])
            .await;
        proxy.get("/", &[]).await;
        for source in sources {
            proxy.stdout.wait_for(&format!("key_source={source}")).await;
        }
    }
}
