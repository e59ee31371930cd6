//! The `pin` cookie, and `drain`.

use std::collections::BTreeSet;

use crate::support::{
    ALERT, Authority, CHUNKED_REPLY, Echo, H2Client, Message, NEVER_DOWN, RawUpstream, Rig,
    Ringway, Setup, TlsClient, eventually, key_preferring, named, owners_among, pool,
};
use crate::upgrades::{OFFER, SWITCH};

pub const PIN: &str = "pin = { secret = 'the first secret, long enough to sign with' }";

/// The `Cookie` field with which a browser would answer this reply's pin.
pub fn pin_of(reply: &Message) -> Option<String> {
    let mut pins = reply
        .all("set-cookie")
        .into_iter()
        .filter(|cookie| cookie.starts_with("ringway="));
    let pin = pins.next()?.split(';').next().map(String::from);
    assert_eq!(pins.next(), None);
    pin
}

/// A pin to the first of these upstreams, which are all that the pool has.
async fn pin_to(proxy: &Ringway, order: &[&str]) -> String {
    let reply = proxy.get("/", &[("Key", &key_preferring(order))]).await;
    assert_eq!(reply.upstream(), order[0]);
    pin_of(&reply).expect("a pin")
}

/// The upstream that answers a request with this cookie and this key, and the pin that it is given.
async fn visit(proxy: &Ringway, cookie: &str, key: &str) -> (String, Option<String>) {
    let reply = proxy.get("/", &[("Cookie", cookie), ("Key", key)]).await;
    (reply.upstream().to_owned(), pin_of(&reply))
}

#[tokio::test]
async fn a_pin_outranks_the_key_on_any_replica_with_any_algorithm() {
    let echoes = Echo::many(["alpha", "bravo", "charlie"]);
    let issuer = Ringway::start(&(pool(&echoes[..2], PIN) + NEVER_DOWN)).await;
    let pin = pin_to(&issuer, &["bravo", "alpha"]).await;
    assert!(
        pin.starts_with("ringway=1.") && !pin.contains("bravo"),
        "{pin}"
    );
    drop(issuer);

    let cookies = format!("prefs={{\"a\": 1}}; ringway=stale; {pin}; z=1");
    for algorithm in [
        "ring",
        "nginx",
        "haproxy",
        "maglev",
        "rendezvous",
        "ketama",
        "modulo",
    ] {
        let config = pool(
            echoes.iter().rev(),
            &format!("{PIN}\nalgorithm = '{algorithm}'"),
        );
        let replica = Ringway::start(&(config + NEVER_DOWN)).await;
        for key in ["", "1", "2", "3", "4", "5", "6"] {
            assert_eq!(
                visit(&replica, &cookies, key).await,
                ("bravo".into(), None),
                "{algorithm}"
            );
        }
    }
}

#[tokio::test]
async fn a_client_whose_upstream_is_down_or_gone_fails_over_as_one() {
    let mut echoes = Echo::many(["a", "b", "c", "d"]);
    let config = pool(&echoes, PIN) + NEVER_DOWN;
    let unaware = Ringway::start(&config).await;
    let mut pins = Vec::new();
    for _ in 0..80 {
        let reply = unaware.get("/", &[]).await;
        pins.extend(pin_of(&reply).filter(|_| reply.upstream() == "a"));
    }
    echoes[0].stop().await;
    let aware = Ringway::start(&config).await;
    let without = Ringway::start(&config).await;
    without
        .reload(&(pool(&echoes[1..], PIN) + NEVER_DOWN))
        .await;

    let mut moves = Vec::new();
    for pin in &pins {
        let (new, reissued) = visit(&aware, pin, "").await;
        for (proxy, key) in [
            (&aware, "1"),
            (&unaware, ""),
            (&unaware, "2"),
            (&without, "3"),
        ] {
            let (upstream, pin) = visit(proxy, pin, key).await;
            assert_eq!((upstream, pin.is_some()), (new.clone(), true));
        }
        moves.push((new, reissued.expect("a new pin")));
    }
    let spread: BTreeSet<_> = moves.iter().map(|(new, _)| new).collect();
    assert!(spread.len() > 1, "every client went to {spread:?}");
    echoes[0].restart();
    for (new, pin) in moves {
        assert_eq!(visit(&unaware, &pin, "").await, (new, None));
    }
}

#[tokio::test]
async fn parallel_first_requests_on_one_connection_agree() {
    let echoes = Echo::many(["a", "b", "c"]);
    let proxy = Ringway::start(&(pool(&echoes, PIN) + NEVER_DOWN)).await;
    let mut chosen = BTreeSet::new();
    for _ in 0..20 {
        let client = H2Client::connect(proxy.listeners[0]).await;
        let (mut streams, mut upstreams) = (Vec::new(), BTreeSet::new());
        for _ in 0..10 {
            streams.push(client.open("GET", "/", &[], true).await);
        }
        for (response, _stream) in streams {
            upstreams.insert(
                H2Client::response(response)
                    .await
                    .unwrap()
                    .upstream()
                    .to_owned(),
            );
        }
        assert_eq!(upstreams.len(), 1, "{upstreams:?}");
        chosen.extend(upstreams);
    }
    assert!(chosen.len() > 1, "every connection went to {chosen:?}");
}

#[tokio::test]
async fn a_pin_joins_the_applications_cookies_on_any_reply() {
    let mut rig = Rig::start(PIN).await;
    for status in [200, 302, 404, 500] {
        let fields = "Set-Cookie: login=1\r\nSet-Cookie: theme=2\r\nConnection: close";
        let reply = rig
            .relay(format!(
                "HTTP/1.1 {status} A\r\n{fields}\r\nContent-Length: 0\r\n\r\n"
            ))
            .await;
        assert_eq!(reply.all("set-cookie")[..2], ["login=1", "theme=2"]);
        assert!(pin_of(&reply).is_some(), "{reply:?}");
    }
    let (mut client, mut server) = rig.open(OFFER).await;
    server.head().await;
    server.send(SWITCH).await;
    let reply = client.head().await;
    assert!(
        reply.status() == 101 && pin_of(&reply).is_some(),
        "{reply:?}"
    );
}

#[tokio::test]
async fn a_reply_that_sets_a_pin_is_kept_from_shared_caches() {
    let mut rig = Rig::start(PIN).await;
    let cached = |directives: &str| {
        format!("HTTP/1.1 200 OK\r\n{directives}Connection: close\r\nContent-Length: 0\r\n\r\n")
    };
    let mut pin = None;
    for (fields, expected) in [
        ("", &["private"][..]),
        (
            "Cache-Control: PUBLIC, max-age=60, s-maxage=600\r\n",
            &["max-age=60", "private"],
        ),
        (
            "Cache-Control: public\r\nCache-Control: no-store\r\n",
            &["no-store", "private"],
        ),
        ("Cache-Control: private=\"x-user\"\r\n", &["private"]),
    ] {
        let reply = rig.relay(cached(fields)).await;
        let directives = reply.all("cache-control").join(",");
        let directives: BTreeSet<_> = directives.split(',').map(str::trim).collect();
        assert_eq!(Vec::from_iter(directives), expected);
        pin = pin_of(&reply);
    }
    let request = format!(
        "GET / HTTP/1.1\r\nHost: a\r\nCookie: {}\r\n\r\n",
        pin.unwrap()
    );
    let (mut client, mut server) = rig.open(request).await;
    server.request().await;
    server.send(cached("Cache-Control: public\r\n")).await;
    assert_eq!(client.head().await.header("cache-control"), Some("public"));
}

#[tokio::test]
async fn the_cookie_has_its_attributes_and_is_secure_over_tls() {
    let (echo, ca) = (Echo::start("a"), Authority::generate());
    let identity = ca.issue(&["api.test"]);
    let listeners = "[[listeners]]\naddress = '127.0.0.1:0'\n[[listeners]]\naddress = '127.0.0.1:0'\n\
                     certificates = [{ cert = 'cert.pem', key = 'key.pem' }]";
    let setup = Setup::new(&format!("{listeners}{}", pool([&echo], PIN)));
    let setup = setup
        .file("cert.pem", identity.cert.pem())
        .file("key.pem", identity.key.serialize_pem());
    let proxy = setup.start().await;
    let attributes = |reply: Message| {
        let mut attributes: Vec<_> = reply
            .header("set-cookie")
            .unwrap()
            .split("; ")
            .skip(1)
            .collect();
        attributes.sort_unstable();
        attributes.join("; ")
    };
    assert_eq!(
        attributes(proxy.get("/", &[]).await),
        "HttpOnly; Path=/; SameSite=Lax"
    );
    let tcp = crate::support::Conn::connect(proxy.listeners[1]).await;
    let mut secure = TlsClient::new(&ca, &[], None).secure(tcp, "api.test").await;
    let reply = secure.get("/", &[("Host", "api.test")]).await;
    assert_eq!(attributes(reply), "HttpOnly; Path=/; SameSite=Lax; Secure");

    let all = "cookie = 'lb', max_age = '1h', same_site = 'strict', path = '/app', \
               domain = 'api.test', secure = true, secret";
    proxy
        .reload(&format!(
            "{listeners}{}",
            pool([&echo], &PIN.replace("secret =", &format!("{all} =")))
        ))
        .await;
    let reply = proxy.get("/", &[]).await;
    assert!(reply.header("set-cookie").unwrap().starts_with("lb=1."));
    assert_eq!(
        attributes(reply),
        "Domain=api.test; HttpOnly; Max-Age=3600; Path=/app; SameSite=Strict; Secure"
    );
}

#[tokio::test]
async fn a_damaged_or_foreign_cookie_is_just_absent() {
    let echoes = Echo::many(["a", "b"]);
    let config = pool(&echoes, PIN) + NEVER_DOWN;
    let proxy = Ringway::start(&config).await;
    let (pin, key) = (
        pin_to(&proxy, &["a", "b"]).await,
        key_preferring(&["b", "a"]),
    );
    let mut cookies = vec![format!("{pin}A"), "ringway=a".into(), "ringway=1.é".into()];
    for at in "ringway=".len()..pin.len() {
        let other = if &pin[at..=at] == "A" { "g" } else { "A" };
        cookies.extend([
            pin[..at].to_owned(),
            format!("{}{other}{}", &pin[..at], &pin[at + 1..]),
        ]);
    }
    for foreign in [
        config.replace("first", "other"),
        config.replace("pools.api", "pools.web"),
    ] {
        cookies.push(pin_to(&Ringway::start(&foreign).await, &["a", "b"]).await);
    }
    for cookie in cookies {
        let (upstream, issued) = visit(&proxy, &cookie, &key).await;
        assert!(upstream == "b" && issued.is_some(), "{cookie}");
    }
}

#[tokio::test]
async fn secrets_rotate_without_moving_a_client() {
    let echoes = Echo::many(["a", "b"]);
    let config = |secrets: &[&str]| {
        let secrets: Vec<_> = secrets.iter().map(|secret| secret.repeat(12)).collect();
        pool(&echoes, &format!("pin = {{ secret = {secrets:?} }}")) + NEVER_DOWN
    };
    let proxy = Ringway::start(&config(&["old"])).await;
    let (old, key) = (
        pin_to(&proxy, &["a", "b"]).await,
        key_preferring(&["b", "a"]),
    );
    proxy.reload(&config(&["new", "old"])).await;
    let (upstream, new) = visit(&proxy, &old, &key).await;
    assert_eq!(upstream, "a");
    proxy.reload(&config(&["new"])).await;
    assert_eq!(
        visit(&proxy, &new.expect("a new pin"), &key).await,
        ("a".into(), None)
    );
    assert_eq!(visit(&proxy, &old, &key).await.0, "b");
}

#[tokio::test]
async fn max_age_holds_against_a_client_that_keeps_its_cookie() {
    let echoes = Echo::many(["a", "b"]);
    let settings = PIN.replace(" }", ", max_age = '1s' }");
    let proxy = Ringway::start(&(pool(&echoes, &settings) + NEVER_DOWN)).await;
    let (pin, key) = (
        pin_to(&proxy, &["a", "b"]).await,
        key_preferring(&["b", "a"]),
    );
    eventually("the pin to expire", async || {
        visit(&proxy, &pin, &key).await.0 == "b"
    })
    .await;
}

#[tokio::test]
async fn a_draining_upstream_keeps_its_pins_and_gets_nothing_new() {
    let [mut a, b] = Echo::many(["a", "b"]);
    let proxy = Ringway::start(&(pool([&a, &b], PIN) + ALERT)).await;
    let pin = pin_to(&proxy, &["a", "b"]).await;
    let draining = a.to_string().replace(" }", ", drain = true }");
    proxy
        .reload(&(pool([draining, b.to_string()], PIN) + ALERT))
        .await;

    let status = proxy.upstream_status("a").await;
    assert_eq!(
        (&status["state"], &status["share"]),
        (&"draining".into(), &0.0.into())
    );
    assert_eq!(proxy.owners().await, owners_among(&["b"]));
    for _ in 0..4 {
        assert_eq!(proxy.get("/", &[]).await.upstream(), "b");
        assert_eq!(visit(&proxy, &pin, "").await, ("a".into(), None));
    }
    a.stop().await;
    assert_eq!(visit(&proxy, &pin, "").await.0, "b");
}

#[tokio::test]
async fn a_draining_upstream_is_no_fallback() {
    let [a, mut b] = Echo::many(["a", "b"]);
    let upstreams = [
        a.to_string().replace(" }", ", drain = true }"),
        b.to_string(),
    ];
    let proxy = Ringway::start(&(pool(upstreams, "") + ALERT)).await;
    b.stop().await;
    assert_eq!(proxy.get("/", &[("Key", "1")]).await.status(), 502);
    proxy.wait_state("b", "down").await;
    assert_eq!(proxy.get("/", &[("Key", "1")]).await.status(), 502);
    assert!(a.seen().requests.is_empty());
}

#[tokio::test]
async fn status_tells_when_a_draining_upstream_has_gone_quiet() {
    let (upstream, b) = (RawUpstream::start(), Echo::start("b"));
    let drained = pool([named("a", &upstream, ", drain = true"), b.to_string()], "");
    let proxy = Ringway::start(&(pool([named("a", &upstream, "")], "") + NEVER_DOWN)).await;
    assert!(proxy.upstream_status("a").await["idle_seconds"].is_null());
    let mut rig = Rig { proxy, upstream };
    let (mut client, mut server) = rig.get().await;
    server.send(CHUNKED_REPLY).await;
    let mut stream = client.head().await;
    rig.proxy.reload(&(drained + NEVER_DOWN)).await;
    assert_eq!(rig.proxy.upstream_status("a").await["in_flight"], 1);

    server.send("4\r\nlast\r\n0\r\n\r\n").await;
    client.try_body(&mut stream).await.unwrap();
    assert_eq!(stream.text(), "last");
    rig.proxy.wait_upstream("a", "in_flight", 0).await;
    eventually("the idle time to grow", async || {
        assert_eq!(rig.proxy.get("/", &[]).await.upstream(), "b");
        rig.proxy.upstream_status("a").await["idle_seconds"].as_f64() > Some(0.2)
    })
    .await;
}

#[tokio::test]
async fn the_proxys_own_error_gives_a_first_pin_but_never_moves_one() {
    let mut echoes = Echo::many(["a", "b"]);
    let proxy = Ringway::start(&(pool(&echoes, PIN) + NEVER_DOWN)).await;
    let pin = pin_to(&proxy, &["a", "b"]).await;
    for echo in &mut echoes {
        echo.stop().await;
    }
    for (cookie, is_issued) in [("a=b", true), (pin.as_str(), false)] {
        let reply = proxy.get("/", &[("Cookie", cookie)]).await;
        assert_eq!((reply.status(), pin_of(&reply).is_some()), (502, is_issued));
    }
}
