use std::io::Write;

use flate2::Compression;
use flate2::write::{DeflateEncoder, GzEncoder, ZlibEncoder};
use http::HeaderMap;

use super::config;
use crate::sessions::learn::Ids;
use crate::sessions::{BodyScanner, Learner};

const SID: &str = r#"{ from = "body", match = '"sid":"([^"]+)"' }"#;
const HANDSHAKE: &[u8] = br#"0{"sid":"abc","upgrades":[],"upgrades":[]}"#;
/// `HANDSHAKE`, flushed and not finished.
const BROTLI: &[u8] = b"\
    \x8b\x14\x00\xf8\x8d\xc4\x38\x26\xf1\x42\x34\x37\xa5\x0e\x0c\x0b\x84\xdb\x28\xf5\xab\x75\x2c\xbc\
    \x0c\x9b\x38\x4c\x62\x29\xa2\x55\x3c\x30\xfc\x98\x95\xc0\x3c\x88\xbb\xfb\x58\xd6\x40\xd4\x37\x00";
/// A handshake, and then 256 MiB of spaces.
const BROTLI_BOMB: &[u8] = include_bytes!("bomb.br");

fn learner(key: &str, learn: &str) -> Option<Learner<'static>> {
    let config = config(&format!("key = {key}\nsessions = {{ learn = [{learn}] }}"));
    let pool = &Box::leak(Box::new(config)).pools[0];
    Learner::new(&pool.key, &pool.sessions.as_ref()?.learn, pool.algorithm)
}

fn headers(lines: &[(&'static str, &str)]) -> HeaderMap {
    let parse = |&(name, value): &(&str, &str)| (name.parse().unwrap(), value.parse().unwrap());
    lines.iter().map(parse).collect()
}

fn scanner(learn: &str, coding: &str) -> Option<BodyScanner> {
    learner("'query:sid'", learn)?.body(&headers(&[("content-encoding", coding)]))
}

fn text(ids: Ids) -> Vec<String> {
    ids.iter()
        .map(|id| id.bytes().escape_ascii().to_string())
        .collect()
}

/// The start of a stream in each coding that we can also write.
fn flushed(body: &[u8]) -> [(&'static str, Vec<u8>); 5] {
    fn flush<W: Write>(mut encoder: W, body: &[u8], written: fn(&W) -> &Vec<u8>) -> Vec<u8> {
        encoder
            .write_all(body)
            .and_then(|()| encoder.flush())
            .unwrap();
        written(&encoder).clone()
    }
    let level = Compression::fast();
    [
        ("identity", body.to_vec()),
        (
            "GZip",
            flush(GzEncoder::new(Vec::new(), level), body, GzEncoder::get_ref),
        ),
        (
            "deflate",
            flush(
                ZlibEncoder::new(Vec::new(), level),
                body,
                ZlibEncoder::get_ref,
            ),
        ),
        (
            "deflate",
            flush(
                DeflateEncoder::new(Vec::new(), level),
                body,
                DeflateEncoder::get_ref,
            ),
        ),
        (
            "zstd",
            flush(
                zstd::Encoder::new(Vec::new(), 1).unwrap(),
                body,
                zstd::Encoder::get_ref,
            ),
        ),
    ]
}

#[test]
fn headers_give_each_id_once_and_no_deleted_cookie() {
    let location = r#"{ from = "header:Location", match = '([^/]+)$' }"#;
    let learner = learner("['cookie:SID', 'header:Id', 'ip']", location).unwrap();
    let response = headers(&[
        ("set-cookie", "SID=old; Max-Age=0"),
        ("set-cookie", "theme=dark"),
        ("set-cookie", "SID=one; Path=/"),
        ("id", "one"),
        ("location", "http://a.test/files/two"),
    ]);
    assert_eq!(text(learner.headers(&response)), ["one", "two"]);
    assert!(learner.body(&response).is_none());
}

#[test]
fn there_is_no_learner_where_nothing_can_be_issued() {
    assert!(learner("['ip', 'query:sid']", "").is_none());
    assert!(scanner(SID, "compress").is_none() && scanner(SID, "gzip, br").is_none());
}

#[test]
fn an_id_is_found_before_the_stream_ends_however_it_is_coded_and_cut() {
    for (coding, bytes) in flushed(HANDSHAKE)
        .into_iter()
        .chain([("br", BROTLI.to_vec())])
    {
        for size in 1..=bytes.len() {
            let mut scanner = scanner(SID, coding).unwrap();
            let ids = bytes
                .chunks(size)
                .flat_map(|chunk| scanner.feed(chunk, false));
            assert_eq!(text(ids.collect()), ["abc"], "{coding} in pieces of {size}");
            assert!(scanner.is_done());
        }
    }
}

#[test]
fn only_the_first_16_kib_are_searched() {
    let mut dice = fastrand::Rng::with_seed(1);
    for (start, expected) in [(16384 - 11, &["abc"][..]), (16384 - 10, &[])] {
        let mut body: Vec<_> = (0..200_000).map(|_| dice.alphanumeric() as u8).collect();
        body[start..][..11].copy_from_slice(br#""sid":"abc""#);
        for (coding, bytes) in flushed(&body) {
            let mut scanner = scanner(SID, coding).unwrap();
            let ids = bytes
                .chunks(1400)
                .flat_map(|chunk| scanner.feed(chunk, false));
            assert_eq!(text(ids.collect()), expected, "{coding}");
            assert!(scanner.is_done(), "{coding}");
        }
    }
}

#[test]
fn the_end_of_a_body_completes_an_id_but_the_end_of_the_window_does_not() {
    let open_ended = r#"{ from = "body", match = 'id=(\w+)' }"#;
    let mut short = scanner(open_ended, "").unwrap();
    assert!(short.feed(b"id=ab", false).is_empty());
    assert_eq!(text(short.feed(b"c", true)), ["abc"]);
    let long = [&[b' '; 16384 - 5][..], b"id=abc"].concat();
    assert!(
        scanner(open_ended, "")
            .unwrap()
            .feed(&long, true)
            .is_empty()
    );
    let packed = zstd::encode_all(&b"id=abc"[..], 1).unwrap();
    assert_eq!(
        text(scanner(open_ended, "zstd").unwrap().feed(&packed, true)),
        ["abc"]
    );
}

#[test]
fn a_bomb_is_opened_only_as_far_as_the_window() {
    let learn = format!("{SID}, 'json:never'");
    let body = [HANDSHAKE, &vec![b' '; 4 << 20]].concat();
    for (coding, bytes) in flushed(&body)
        .into_iter()
        .chain([("br", BROTLI_BOMB.to_vec())])
    {
        let mut scanner = scanner(&learn, coding).unwrap();
        assert_eq!(text(scanner.feed(&bytes, false)), ["abc"], "{coding}");
        assert!(scanner.is_done(), "{coding}");
    }
}

#[test]
fn a_body_that_trickles_or_is_not_what_it_claims_ends_with_nothing() {
    for coding in ["identity", "gzip", "deflate", "br", "zstd"] {
        let mut scanner = scanner(SID, coding).unwrap();
        assert!((0..200_000).all(|_| scanner.feed(b"\x11", false).is_empty()));
        assert!(scanner.is_done(), "{coding}");
    }
}
