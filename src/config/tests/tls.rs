//! Certificates and keys on disk. Handshakes are tested on the wire, in `tests/proxy`.

use std::fs;

use tempfile::TempDir;

use super::*;

/// A certificate and its key, as PEM.
pub fn self_signed(name: &str) -> (String, String) {
    let made = rcgen::generate_simple_self_signed([name.to_owned()]).unwrap();
    (made.cert.pem(), made.signing_key.serialize_pem())
}

const BOTH_SIDES: &str = r#"
[[listeners]]
address = "127.0.0.1:8443"
certificates = { cert = "a.pem", key = "a.key" }
client_ca = "clients.pem"
[pools.api]
upstreams = "a.test"
tls = { ca = "ca.pem", cert = "me.pem", key = "me.key" }
"#;

fn issue(folder: &TempDir, stem: &str) {
    let (certificate, key) = self_signed("a.test");
    fs::write(folder.path().join(format!("{stem}.pem")), certificate).unwrap();
    fs::write(folder.path().join(format!("{stem}.key")), key).unwrap();
}

fn folder() -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    ["a", "clients", "ca", "me"]
        .iter()
        .for_each(|stem| issue(&folder, stem));
    folder
}

#[test]
fn a_reload_sees_exactly_the_files_that_changed() {
    let folder = folder();
    let load = || read_in(folder.path(), BOTH_SIDES).unwrap();
    for (stem, listener_side) in [("a", true), ("clients", true), ("ca", false), ("me", false)] {
        let before = load();
        assert_eq!(load(), before);
        issue(&folder, stem);
        let after = load();
        assert_eq!(after.listeners != before.listeners, listener_side, "{stem}");
        assert_eq!(after.pools != before.pools, !listener_side, "{stem}");
    }
}

#[test]
fn pem_loads_however_it_was_saved() {
    let folder = folder();
    let clean = read_in(folder.path(), BOTH_SIDES).unwrap();
    let path = |name| folder.path().join(name);
    let [certificate, key] = ["a.pem", "a.key"].map(|name| fs::read_to_string(path(name)).unwrap());
    let indented = format!(
        "Bag Attributes\n  {}",
        (key.clone() + &certificate).replace('\n', " \r\n  ")
    );
    fs::write(path("a.pem"), indented).unwrap();
    fs::write(
        path("a.key"),
        Vec::from_iter(
            format!("\u{feff}{key}")
                .encode_utf16()
                .flat_map(u16::to_le_bytes),
        ),
    )
    .unwrap();
    assert_eq!(read_in(folder.path(), BOTH_SIDES).unwrap(), clean);
}

#[test]
fn a_bad_file_is_blamed_on_the_key_that_names_it() {
    let (certificate, key) = self_signed("other.test");
    let cut_short = &key[..key.len() / 2];
    let encrypted = key.replace("BEGIN ", "BEGIN ENCRYPTED ");
    let mislabelled = certificate.replace("CERTIFICATE", "PRIVATE KEY");
    for (name, content, place, cause) in [
        (
            "a.key",
            &*key,
            ":4:40:",
            "the key does not match the certificate",
        ),
        (
            "me.key",
            &key,
            ":8:47:",
            "the key does not match the certificate",
        ),
        (
            "a.key",
            &certificate,
            ":4:40:",
            "holds no PKCS#8, PKCS#1 or SEC1 private key",
        ),
        ("a.key", cut_short, ":4:40:", "damaged or cut short"),
        ("a.key", &encrypted, ":4:40:", "has a passphrase"),
        ("a.key", &mislabelled, ":4:40:", "is not RSA"),
        (
            "a.pem",
            &key,
            ":4:25:",
            "holds no `BEGIN CERTIFICATE` section",
        ),
        ("clients.pem", "", ":5:13:", "is not PEM"),
        (
            "ca.pem",
            &key.replace("PRIVATE KEY", "CERTIFICATE"),
            ":8:14:",
            "no certificate in",
        ),
    ] {
        let folder = folder();
        fs::write(folder.path().join(name), content).unwrap();
        let errors = read_in(folder.path(), BOTH_SIDES).unwrap_err();
        let report = errors.to_string();
        assert!(
            errors.list().len() == 1 && report.contains(place) && report.contains(cause),
            "{report}"
        );
        assert!(!report.contains(key.lines().nth(1).unwrap()));
    }
}

#[test]
fn alpn_follows_the_protocol() {
    for (protocol, offered) in [("http1", "http/1.1"), ("http2", "h2")] {
        let config = valid(pool(&format!(
            "tls.verify = false\nprotocol = \"{protocol}\""
        )));
        assert_eq!(
            config.pools[0].tls.as_ref().unwrap().config.alpn_protocols,
            [offered.as_bytes()]
        );
    }
}

/// What `openssl x509 -req` makes when it is given no extensions. Nothing checks its signature.
fn version_1(key: &rcgen::KeyPair) -> Vec<u8> {
    let sequence = |parts: &[&[u8]]| {
        let content = parts.concat();
        let length = u8::try_from(content.len()).unwrap();
        [
            if length < 128 {
                &[0x30][..]
            } else {
                &[0x30, 0x81]
            },
            &[length],
            &content,
        ]
        .concat()
    };
    let (serial, empty) = (&[2, 1, 1][..], &[0x30, 0][..]);
    let key = rcgen::PublicKeyData::subject_public_key_info(key);
    let signed = sequence(&[serial, empty, empty, empty, empty, &key]);
    sequence(&[&signed, empty, &[3, 1, 0]])
}

#[tokio::test]
async fn without_verify_a_version_1_certificate_will_do_but_not_anothers() {
    use rustls::crypto::aws_lc_rs::{default_provider, sign::any_supported_type};
    use rustls::sign::{CertifiedKey, SingleCertAndKey};
    use std::sync::Arc;

    let client = valid(pool("tls.verify = false")).pools[0]
        .tls
        .clone()
        .unwrap();
    let keys = [(); 2].map(|()| rcgen::KeyPair::generate().unwrap());
    for version in rustls::ALL_VERSIONS {
        for (signer, is_its_own) in [(&keys[0], true), (&keys[1], false)] {
            let signer = any_supported_type(&signer.serialize_der().try_into().unwrap()).unwrap();
            let identity = CertifiedKey::new(vec![version_1(&keys[0]).into()], signer);
            let server = rustls::ServerConfig::builder_with_provider(Arc::new(default_provider()))
                .with_protocol_versions(&[version])
                .unwrap()
                .with_no_client_auth()
                .with_cert_resolver(Arc::new(SingleCertAndKey::from(identity)));
            let (ours, theirs) = tokio::io::duplex(1 << 16);
            let (connected, _) = tokio::join!(
                tokio_rustls::TlsConnector::from(client.config.clone())
                    .connect("a.test".try_into().unwrap(), ours),
                tokio_rustls::TlsAcceptor::from(Arc::new(server)).accept(theirs),
            );
            assert_eq!(
                connected.is_ok(),
                is_its_own,
                "{version:?}: {:?}",
                connected.err()
            );
        }
    }
}
