//! Certificate files as they change and age. tests/acme gets certificates from an authority.

use std::fs;
use std::os::unix::fs::symlink;
use std::time::{Duration, SystemTime};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use rcgen::{CertificateParams, KeyPair};

use crate::support::{Authority, Echo, Identity, Ringway, Setup, TlsClient, eventually, pool};
use crate::tls::setup;

const NAME: &str = "example.test";
const FILES: &str = "certificates = [{ cert = 'site.pem', key = 'site.key' }]";

fn watching(echo: &Echo) -> String {
    format!("watch = true{}", pool([echo], ""))
}

async fn shown(proxy: &Ringway, ca: &Authority) -> Vec<u8> {
    let client = TlsClient::new(ca, &[], None);
    let secured = client.handshake(proxy.connect().await, NAME).await;
    secured.expect("a handshake").certificate.to_vec()
}

async fn wait_until_shown(proxy: &Ringway, ca: &Authority, identity: &Identity) {
    let is_shown = async || shown(proxy, ca).await == **identity.cert.der();
    eventually("the new certificate", is_shown).await;
}

#[tokio::test]
async fn watch_never_serves_half_of_a_pair() {
    let (ca, echo) = (Authority::generate(), Echo::start("a"));
    let mut proxy = setup(&ca, "", &watching(&echo)).start().await;
    proxy.allow_error("reload failed");
    let (old, new) = (shown(&proxy, &ca).await, ca.issue(&[NAME]));
    let client = TlsClient::new(&ca, &[], None);
    let mut open = client.secure(proxy.connect().await, NAME).await;

    let chain = new.cert.pem() + &ca.pem();
    (proxy.setup).write("site.pem", &chain[..chain.len() - 100]);
    proxy.stderr.wait_for("damaged or cut short").await;
    assert_eq!(shown(&proxy, &ca).await, old);
    proxy.setup.write("site.pem", chain);
    proxy.stderr.wait_for("the key does not match").await;
    assert_eq!(shown(&proxy, &ca).await, old);

    proxy.setup.write("site.key", new.key.serialize_pem());
    wait_until_shown(&proxy, &ca, &new).await;
    assert_eq!(open.get("/", &[]).await.upstream(), "a");
}

#[tokio::test]
async fn watch_follows_the_swap_of_a_secret() {
    let (ca, echo) = (Authority::generate(), Echo::start("a"));
    let listener = format!("[[listeners]]\naddress = '127.0.0.1:0'\n{FILES}");
    let setup = Setup::new(&format!("{}\n{listener}", watching(&echo)));
    let [old, new] = ["old", "new"].map(|version| {
        let identity = ca.issue(&[NAME]);
        fs::create_dir(setup.path(version)).unwrap();
        setup.write(&format!("{version}/site.pem"), identity.cert.pem());
        setup.write(&format!("{version}/site.key"), identity.key.serialize_pem());
        identity
    });
    symlink("old", setup.path("..data")).unwrap();
    for file in ["site.pem", "site.key"] {
        symlink(format!("..data/{file}"), setup.path(file)).unwrap();
    }
    let proxy = setup.start().await;
    assert_eq!(shown(&proxy, &ca).await, **old.cert.der());

    symlink("new", proxy.setup.path("..data_tmp")).unwrap();
    fs::rename(proxy.setup.path("..data_tmp"), proxy.setup.path("..data")).unwrap();
    fs::remove_dir_all(proxy.setup.path("old")).unwrap();
    wait_until_shown(&proxy, &ca, &new).await;
}

#[tokio::test]
async fn watch_waits_for_a_file_that_the_config_names_before_it_exists() {
    let (ca, echo) = (Authority::generate(), Echo::start("a"));
    let mut proxy = setup(&ca, "", &watching(&echo)).start().await;
    proxy.allow_error("reload failed");
    let config = fs::read_to_string(proxy.setup.path("ringway.toml")).unwrap();
    let config = config.replace("site.pem", "both.pem");
    (proxy.setup).write("ringway.toml", config.replace("site.key", "both.pem"));
    proxy.stderr.wait_for("reload failed").await;

    let new = ca.issue(&[NAME]);
    (proxy.setup).write("both.pem", new.key.serialize_pem() + &new.cert.pem());
    wait_until_shown(&proxy, &ca, &new).await;
}

#[tokio::test]
async fn watch_follows_the_authorities_of_clients() {
    let (ca, next, echo) = (
        Authority::generate(),
        Authority::generate(),
        Echo::start("a"),
    );
    let proxy = setup(&ca, "client_ca = 'ca.pem'", &watching(&echo));
    let proxy = proxy.start().await;
    proxy.setup.write("ca.pem", next.pem());
    proxy.stderr.wait_for("changed listeners").await;
    let client = TlsClient::new(&ca, &[], Some(&next.issue(&["ann.test"])));
    let mut conn = client.secure(proxy.connect().await, NAME).await;
    assert_eq!(conn.get("/", &[]).await.upstream(), "a");
}

#[tokio::test]
async fn check_warns_of_a_certificate_that_is_out_of_date_or_soon_will_be() {
    let echo = Echo::start("a");
    let day = |offset: i64| {
        let days = Duration::from_hours(24 * offset.unsigned_abs());
        let now = SystemTime::now();
        (if offset < 0 { now - days } else { now + days }).into()
    };
    for (start, end, warning) in [
        (-60, 30, None),
        (-3, 3, None),
        (-80, 10, Some("the certificate expires at")),
        (-90, -1, Some("the certificate expired at")),
        (1, 90, Some("the certificate is not valid until")),
    ] {
        let mut params = CertificateParams::new([NAME.to_owned()]).unwrap();
        (params.not_before, params.not_after) = (day(start), day(end));
        let key = KeyPair::generate().unwrap();
        let setup = setup(&Authority::generate(), "", &pool([&echo], ""))
            .file("site.pem", params.self_signed(&key).unwrap().pem())
            .file("site.key", key.serialize_pem());
        assert!(setup.command(&["check"]).await.status.success());
        let strict = setup.command(&["check", "--strict"]).await;
        let stderr = String::from_utf8_lossy(&strict.stderr);
        assert_eq!(strict.status.success(), warning.is_none(), "{stderr}");
        assert!(stderr.contains(warning.unwrap_or_default()), "{stderr}");
    }
}

#[tokio::test]
async fn the_upstream_gets_the_verified_client_certificate_and_no_forged_one() {
    let (ca, echo) = (Authority::generate(), Echo::start("a"));
    let ann = ca.issue(&["ann.test"]);
    let verified = format!(":{}:", BASE64_STANDARD.encode(ann.cert.der()));
    for (settings, expected) in [("client_ca = 'ca.pem'", Some(&*verified)), ("", None)] {
        let proxy = setup(&ca, settings, &pool([&echo], "")).start().await;
        // The second connection resumes the first one's session, and sends no certificate.
        let mut client = TlsClient::new(&ca, &[], Some(&ann));
        client.0.resumption = rustls::client::Resumption::default();
        for _ in 0..2 {
            let mut conn = client.secure(proxy.connect().await, NAME).await;
            let forged = [("Client-Cert", ":Zm9v:"), ("Client-Cert-Chain", ":Zm9v:")];
            conn.get("/", &forged).await;
            let request = echo.last();
            assert_eq!(request.header("client-cert"), expected);
            assert_eq!(request.header("client-cert-chain"), None);
        }
    }
}
