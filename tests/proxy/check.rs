//! `check`, `schema`, `completions`, and what all commands share. The parser has its own tests.

use std::process::{Command, Stdio};

use serde_json::{Value, json};

use crate::support::{Setup, pool};

const BINARY: &str = env!("CARGO_BIN_EXE_ringway");

fn text(bytes: &[u8]) -> &str {
    str::from_utf8(bytes).unwrap()
}

#[tokio::test]
async fn check_binds_nothing_and_asks_no_dns() {
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let dns = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let config = format!(
        "dns.servers = \"{}\"\n[[listeners]]\naddress = \"{}\"\n{}",
        dns.local_addr().unwrap(),
        taken.local_addr().unwrap(),
        pool(["\"a.test:${PORT}\"", "{ discover = \"b.test\" }"], ""),
    );
    let output = Setup::new(&config)
        .env("PORT", "1")
        .command(&["check"])
        .await;
    assert!(output.status.success(), "{output:?}");
    assert!(
        text(&output.stdout)
            .ends_with("ok (1 listener, 1 route, 1 pool, 1 upstream, 1 DNS source)\n")
    );
    dns.set_nonblocking(true).unwrap();
    assert!(dns.recv(&mut [0; 512]).is_err(), "a query arrived");
}

#[tokio::test]
async fn errors_go_to_stderr_and_as_json_to_stdout() {
    let setup = Setup::new("");
    setup.write(
        "ringway.toml",
        "listeners.address = \":1\"\n[pools.a]\nupstreams = \"a\"\nkeyles = 1\nramp = 5\n",
    );
    let plain = setup.command(&["check"]).await;
    assert_eq!((plain.status.code(), text(&plain.stdout)), (Some(1), ""));
    assert!(
        text(&plain.stderr)
            .contains("ringway.toml:4:1: unknown setting `keyles`; did you mean `keyless`?")
    );
    assert!(text(&plain.stderr).contains("5 | ramp = 5"));
    assert_eq!(setup.command(&["run"]).await.status.code(), Some(1));

    let output = setup.command(&["check", "--json"]).await;
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    let places: Vec<_> = report["faults"]
        .as_array()
        .unwrap()
        .iter()
        .map(|f| json!([f["line"], f["column"]]))
        .collect();
    assert_eq!(
        (output.status.code(), &report["ok"]),
        (Some(1), &json!(false))
    );
    assert_eq!(places, [json!([4, 1]), json!([5, 8])]);
}

#[test]
fn the_flag_outranks_the_variable_which_outranks_the_folder() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("ringway.toml"), "").unwrap();
    for (arguments, variable, chosen) in [
        (
            &["check", "-c", "flag.toml"][..],
            "variable.toml",
            "flag.toml",
        ),
        (&["check"], "variable.toml", "variable.toml"),
        (&["check"], "", "ringway.toml"),
    ] {
        let mut command = Command::new(BINARY);
        command
            .args(arguments)
            .env("RINGWAY_CONFIG", variable)
            .current_dir(&folder);
        assert!(text(&command.output().unwrap().stderr).starts_with(&format!("error: {chosen}: ")));
    }
}

#[test]
fn wrong_usage_exits_2() {
    for arguments in [
        &[][..],
        &["chek"],
        &["check", "--nope"],
        &["completions", "cmd"],
    ] {
        let output = Command::new(BINARY).args(arguments).output().unwrap();
        assert_eq!(
            (output.status.code(), text(&output.stdout)),
            (Some(2), ""),
            "{arguments:?}"
        );
    }
}

#[test]
fn completions_know_the_commands() {
    for shell in ["bash", "Zsh", "fish", "elvish", "powershell"] {
        let output = Command::new(BINARY)
            .args(["completions", shell])
            .output()
            .unwrap();
        assert!(
            output.status.success() && text(&output.stdout).contains("schema"),
            "{shell}"
        );
    }
}

#[test]
fn the_schema_describes_each_key() {
    let schema: Value =
        serde_json::from_slice(&Command::new(BINARY).arg("schema").output().unwrap().stdout)
            .unwrap();
    let keyless = &schema["properties"]["pools"]["additionalProperties"]["properties"]["keyless"];
    assert_eq!(schema["required"], json!(["listeners", "pools"]));
    assert_eq!(
        (&keyless["default"], &keyless["anyOf"][0]["enum"]),
        (&json!("balance"), &json!(["balance", "reject"]))
    );
    assert!(keyless["description"].as_str().unwrap().contains("no key"));
}

#[test]
fn a_closed_pipe_ends_output_quietly() {
    for arguments in [&["schema"][..], &["completions", "bash"]] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let output = Command::new(BINARY)
            .args(arguments)
            .stdout(writer)
            .stderr(Stdio::piped())
            .output()
            .unwrap();
        assert_eq!((output.status.code(), text(&output.stderr)), (Some(0), ""));
    }
}

/// What `check` says against this file, if anything.
async fn errors(file: String) -> String {
    let setup = Setup::new("");
    setup.write("ringway.toml", file);
    text(&setup.command(&["check"]).await.stderr).to_owned()
}

#[tokio::test]
async fn an_upstream_that_is_the_proxy_itself_is_an_error() {
    for (listener, upstream, loops) in [
        ("127.0.0.1:8080", "127.0.0.1:8080", true),
        ("127.0.0.1:8080", "http://LOCALHOST:8080/", true),
        ("127.0.0.1:8080", "0.0.0.0:8080", true),
        (":80", "127.0.0.2", true),
        (":8080", "[::1]:8080", true),
        ("192.0.2.1:8080", "192.0.2.1:8080", true),
        (":8080", "192.0.2.1:8080", false),
        (":8080", "api:8080", false),
        (":8080", "127.0.0.1:8081", false),
        ("0.0.0.0:8080", "[::1]:8080", false),
        ("127.0.0.1:8080", "127.0.0.2:8080", false),
        ("192.0.2.1:8080", "localhost:8080", false),
        ("192.0.2.1:8080", "0.0.0.0:8080", false),
    ] {
        let file = format!("listeners.address = '{listener}'\npools.a.upstreams = '{upstream}'");
        let errors = errors(file).await;
        let found = (errors.contains("requests would loop"), errors.is_empty());
        assert_eq!(found, (loops, !loops), "{listener} {upstream}: {errors}");
    }
}

#[tokio::test]
async fn proxy_protocol_with_nobody_trusted_is_an_error() {
    let rest = "listeners = { address = ':1', proxy_protocol = true }\npools.a.upstreams = 'a'";
    for trust in ["", "trusted_proxies = []"] {
        let errors = errors(format!("{trust}\n{rest}")).await;
        assert!(errors.contains("which is empty"), "{errors}");
    }
    assert_eq!(errors(format!("trusted_proxies = '::1'\n{rest}")).await, "");
}

#[tokio::test]
async fn warnings_change_the_exit_status_only_with_strict() {
    let setup = Setup::new("");
    setup.write(
        "ringway.toml",
        "listeners.address = ':1'\npools.a.upstreams = 'a'\nroutes.request_headers.set.X-Real-IP = '$remote_addr'\n",
    );
    let plain = setup.command(&["check"]).await;
    assert!(plain.status.success() && text(&plain.stdout).contains(": ok ("));
    assert!(text(&plain.stderr).starts_with("warning: "));
    assert!(text(&plain.stderr).contains(r#"write `{ from = "ip" }`"#));
    for (arguments, status) in [
        (&["check", "--json"][..], 0),
        (&["check", "--json", "--strict"], 1),
    ] {
        let output = setup.command(arguments).await;
        let report: Value = serde_json::from_slice(&output.stdout).unwrap();
        assert_eq!(
            (output.status.code(), &report["ok"]),
            (Some(status), &json!(status == 0))
        );
        assert_eq!(
            (&report["faults"], &report["warnings"][0]["line"]),
            (&json!([]), &json!(3))
        );
    }
    setup.write(
        "ringway.toml",
        "listeners.address = ':1'\npools.a.upstreams = 'a'\n",
    );
    let clean = setup.command(&["check", "--strict"]).await;
    assert!(clean.status.success() && clean.stderr.is_empty());
}

#[tokio::test]
async fn a_file_named_without_a_flag_is_the_one_that_is_checked() {
    let setup = Setup::new("[pools.api]\nupstreams = 'a:1'").file("next.toml", "nonsense = 1");
    let next = setup.path("next.toml");
    let output = setup.command(&["check", next.to_str().unwrap()]).await;
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).contains("next.toml:1:1"));
}
