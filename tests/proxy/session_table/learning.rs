//! Ids that responses issue. Each is one that the ring would send to the other upstream.

use std::io::Write;

use super::*;
use crate::support::{NEVER_DOWN, noise};

const LEARN: &str = r#"sessions.learn = [
  { from = "body", match = '^0\{"sid":"([^"]+)"' },
  { from = "body", match = 'session_id=([\w-]+)' },
  { from = "header:Location", match = '/files/([^/]+)$' },
  "json:session.id",
]"#;

async fn start(settings: &str) -> ([App; 2], Ringway) {
    let apps = App::pair();
    let proxy = Ringway::start(&config(&apps, settings)).await;
    (apps, proxy)
}

/// Has `upstream` answer with this body.
async fn issue_in_body(proxy: &Ringway, upstream: &str, coding: &str, body: &[u8]) {
    let (key, coding) = (key_of(upstream, 99), format!("Content-Encoding: {coding}"));
    let headers = [("Key", key.as_str()), ("Answer-With", &coding)];
    let response = proxy
        .connect()
        .await
        .call("POST", "/", &headers, body)
        .await;
    assert_eq!(response.upstream(), upstream);
    assert!(response.body == body, "the body was changed");
}

#[tokio::test]
async fn an_id_in_a_cookie_or_header_of_the_key_comes_back_to_its_issuer() {
    let (_apps, proxy) = start("sessions = true").await;
    for (number, target) in ["/", "/redirect", "/upgrade"].into_iter().enumerate() {
        let (key, cookie, id) = (
            key_of("a", 0),
            key_of("b", 2 * number),
            key_of("b", 2 * number + 1),
        );
        let headers = [
            ("Key", key.as_str()),
            (
                "Answer-With",
                &format!("Set-Cookie: SID={cookie}; Path=/; HttpOnly"),
            ),
            ("Answer-With", &format!("Id: {id}")),
            (
                "Connection",
                if target == "/upgrade" {
                    "upgrade"
                } else {
                    "close"
                },
            ),
            ("Upgrade", "websocket"),
        ];
        assert_eq!(proxy.get(target, &headers).await.upstream(), "a");
        let returned = proxy
            .get("/", &[("Cookie", &format!("x=y; SID={cookie}"))])
            .await;
        assert_eq!(returned.upstream(), "a", "{target}");
        assert_eq!(owner(&proxy, &id).await, "a", "{target}");
    }
}

#[tokio::test]
async fn a_request_with_no_key_learns_too() {
    let (_apps, proxy) = start("sessions = true").await;
    for number in 0..10 {
        let id = key_of("b", number);
        let login = proxy
            .get("/", &[("Answer-With", &format!("Id: {id}"))])
            .await;
        assert_eq!(owner(&proxy, &id).await, login.upstream());
    }
    wait_sessions(&proxy, 10).await;
}

#[tokio::test]
async fn an_id_is_read_as_the_returning_request_will_be() {
    let apps = App::pair();
    let key = "key = [{ from = 'cookie:SID', match = '^([^.]+)' }, 'header:Key']\nsessions = true";
    let (proxy, id) = (Ringway::start(&pool(&apps, key)).await, key_of("b", 0));
    issue(&proxy, "a", &[&format!("Set-Cookie: SID={id}.one")]).await;
    let returned = proxy
        .get("/", &[("Cookie", &format!("SID={id}.two"))])
        .await;
    assert_eq!(returned.upstream(), "a");
}

#[tokio::test]
async fn a_cookie_that_is_being_deleted_is_no_id() {
    let (_apps, proxy) = start("sessions = true").await;
    let deletions = [
        "Max-Age=0",
        "max-age=-1",
        "Expires=Thu, 01-Jan-1970 00:00:01 GMT",
    ];
    for (number, deletion) in deletions.into_iter().enumerate() {
        let id = key_of("b", number);
        issue(&proxy, "a", &[&format!("Set-Cookie: SID={id}; {deletion}")]).await;
        assert_eq!(owner(&proxy, &id).await, "b", "{deletion}");
    }
}

#[tokio::test]
async fn learn_reads_headers_json_and_text_also_when_compressed() {
    let (_apps, proxy) = start(LEARN).await;
    let ids: Vec<_> = (0..5).map(|number| key_of("b", number)).collect();
    let handshake = |id: &str| format!(r#"0{{"sid":"{id}"}}"#).into_bytes();
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    gzip.write_all(&handshake(&ids[0])).unwrap();
    issue_in_body(&proxy, "a", "gzip", &gzip.finish().unwrap()).await;
    issue_in_body(
        &proxy,
        "a",
        "zstd",
        &zstd::encode_all(&handshake(&ids[1])[..], 1).unwrap(),
    )
    .await;
    let json = format!(r#"{{"session": {{"id": "{}"}}}}"#, ids[2]);
    issue_in_body(&proxy, "a", "identity", json.as_bytes()).await;
    // Long enough to be piped, once the search is over.
    issue_in_body(
        &proxy,
        "a",
        "identity",
        &[handshake(&ids[3]), noise(1 << 20)].concat(),
    )
    .await;
    issue(
        &proxy,
        "a",
        &[&format!("Location: http://example.test/files/{}", ids[4])],
    )
    .await;
    for id in ids {
        assert_eq!(
            proxy.get(&format!("/?sid={id}"), &[]).await.upstream(),
            "a",
            "{id}"
        );
    }
}

#[tokio::test]
async fn an_id_that_ends_the_body_is_learned() {
    let ((_apps, proxy), id) = (start(LEARN).await, key_of("b", 0));
    issue_in_body(
        &proxy,
        "a",
        "identity",
        format!("session_id={id}").as_bytes(),
    )
    .await;
    assert_eq!(owner(&proxy, &id).await, "a");
}

#[tokio::test]
async fn a_stream_is_not_held_back_and_its_id_is_known_once_the_client_has_it() {
    let ((_apps, proxy), id) = (start(LEARN).await, key_of("b", 0));
    for event in [
        ": no id here\n\n".to_owned(),
        format!("data: /messages/?session_id={id}\n\n"),
    ] {
        let mut stream = proxy.connect().await;
        stream
            .begin(
                "POST",
                "/stream",
                &[("Key", &key_of("a", 0))],
                event.as_bytes(),
            )
            .await;
        assert_eq!(stream.head().await.upstream(), "a");
        assert_eq!(stream.chunk().await, event.as_bytes());
    }
    assert_eq!(owner(&proxy, &id).await, "a");
}

#[tokio::test]
async fn a_late_id_a_bomb_and_a_broken_body_pass_untouched() {
    let ((_apps, proxy), id) = (start(LEARN).await, key_of("b", 0));
    let late = format!("{}session_id={id}\n", " ".repeat(16 << 10));
    issue_in_body(&proxy, "a", "identity", late.as_bytes()).await;
    issue_in_body(
        &proxy,
        "a",
        "br",
        include_bytes!("../../../src/sessions/tests/bomb.br"),
    )
    .await;
    for coding in ["gzip", "deflate", "br", "zstd", "compress"] {
        issue_in_body(&proxy, "a", coding, &noise(40_000)).await;
    }
    assert_eq!(owner(&proxy, &id).await, "b");
}

#[tokio::test]
async fn only_an_id_issued_afresh_in_a_header_moves_a_session() {
    let ((_apps, proxy), id) = (start(LEARN).await, key_of("b", 0));
    let header = format!("Id: {id}");
    issue(&proxy, "a", &[&header]).await;

    issue_in_body(
        &proxy,
        "b",
        "identity",
        format!("session_id={id}\n").as_bytes(),
    )
    .await;
    assert_eq!(owner(&proxy, &id).await, "a", "a page quoted it");

    let cookie = format!("SID={}", key_of("b", 1));
    let repeated = proxy
        .get(
            "/",
            &[("Cookie", &cookie), ("Id", &id), ("Answer-With", &header)],
        )
        .await;
    assert_eq!(repeated.upstream(), "b");
    assert_eq!(owner(&proxy, &id).await, "a", "the request carried it");

    issue(&proxy, "b", &[&header]).await;
    assert_eq!(owner(&proxy, &id).await, "b");
}

#[tokio::test]
async fn an_address_stands_in_only_until_an_id_is_issued() {
    for source in ["ip", "network:24,64"] {
        let mut apps = App::pair();
        let settings = format!("key = ['header:Id', '{source}']\nsessions = true");
        let proxy = Ringway::start(&(pool(&apps, &settings) + NEVER_DOWN)).await;
        let first = proxy.get("/", &[]).await.upstream().to_owned();
        apps[usize::from(first == "b")].is_draining = true;
        proxy.reload(&(pool(&apps, &settings) + NEVER_DOWN)).await;

        assert_eq!(
            proxy
                .get("/", &[("Answer-With", "Id: one")])
                .await
                .upstream(),
            first
        );
        assert_ne!(proxy.get("/", &[]).await.upstream(), first, "{source}");
        assert_eq!(owner(&proxy, "one").await, first);
    }
}

#[tokio::test]
async fn without_sessions_a_misplaced_id_is_counted_and_the_setting_is_named() {
    let (_apps, proxy) = start("").await;
    issue(
        &proxy,
        "a",
        &[&format!("Set-Cookie: SID={}", key_of("a", 0))],
    )
    .await;
    assert_eq!(
        proxy
            .counted("ringway_misplaced_sessions_total", "api")
            .await,
        0
    );
    issue(
        &proxy,
        "a",
        &[&format!("Set-Cookie: SID={}", key_of("b", 0))],
    )
    .await;
    assert_eq!(
        proxy
            .counted("ringway_misplaced_sessions_total", "api")
            .await,
        1
    );
    assert!(
        proxy
            .stderr
            .wait_for("sessions = true")
            .await
            .contains("WARN")
    );
}

#[tokio::test]
async fn no_id_is_shown_to_operators() {
    let (apps, id) = (App::pair(), key_of("b", 0));
    let proxy = Ringway::start(&(config(&apps, LEARN) + "[log]\nlevel = 'debug'\n")).await;
    issue(&proxy, "a", &[&format!("Set-Cookie: SID={id}")]).await;
    proxy.get(&format!("/last?sid={id}"), &[]).await;
    proxy.stdout.wait_for("/last").await;
    let mut shown = [proxy.stdout.all(), proxy.stderr.all()].concat();
    for target in ["/status", "/metrics", "/"] {
        shown.push(proxy.admin_get(target).await.text());
    }
    assert_eq!(shown.iter().find(|text| text.contains("secret-")), None);
}
