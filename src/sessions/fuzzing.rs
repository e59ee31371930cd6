//! What must hold of this folder's parsers, for any bytes at all.

use std::io::Cursor;
use std::path::Path;
use std::sync::{Arc, LazyLock, mpsc};

use http::HeaderMap;
use http::header::CONTENT_ENCODING;

use super::entries::Entries;
use super::file::format::{self, Moment};
use super::learn::Learner;
use super::shared::record::{self, Change};
use crate::config;

static POOL: LazyLock<Arc<config::Pool>> = LazyLock::new(|| {
    let text = r#"
        listeners = [{ address = "127.0.0.1:0" }]
        [pools.api]
        key = "query:sid"
        upstreams = ["127.0.0.1:1"]
        sessions.learn = ["json:a.id", { from = "body", match = 'sid=(\w+)' }]
    "#;
    let config = config::parse(text, Path::new("ringway.toml"), &|_| None);
    config.expect("a valid config").pools[0].clone()
});

/// A session file is refused, or else what it loads can be saved and loaded again. Likewise an
/// entry of the shared store, and one of its stream.
pub fn fuzz_file(data: &[u8]) {
    let tables = || {
        [Arc::new(Entries::new(
            "api",
            settings(),
            mpsc::sync_channel(1).0,
        ))]
    };
    // With the checksum put right, mutations get past it.
    let whole = [data, &crc32fast::hash(data).to_be_bytes()].concat();
    let (first, at, mut saved) = (tables(), Moment::now(), Vec::new());
    let loaded = format::read(Cursor::new(whole), &first, at).unwrap_or(0);
    assert_eq!(first[0].stats().sessions, loaded);
    format::write(&mut saved, &first, at).expect("memory takes it");
    assert_eq!(
        format::read(Cursor::new(saved), &tables(), at).ok(),
        Some(loaded)
    );

    if let Some(claim) = record::decode(&first[0], data, at.now) {
        let again = record::encode(&first[0], claim);
        assert_eq!(
            record::decode(&first[0], again.as_bytes(), at.now),
            Some(claim)
        );
    }
    let change = Change::parse(&String::from_utf8_lossy(data));
    assert_eq!(Change::parse(&change.to_string()), change);
}

/// A body gives at most one id for each entry of `learn`, in any coding and however it is cut.
/// The first two bytes choose those.
pub fn fuzz_learner(data: &[u8]) {
    let [coding, size, body @ ..] = data else {
        return;
    };
    let coding = ["identity", "gzip", "deflate", "br", "zstd"][usize::from(*coding) % 5];
    let headers =
        HeaderMap::from_iter([(CONTENT_ENCODING, http::HeaderValue::from_static(coding))]);
    let settings = settings();
    let learner = Learner::new(&POOL.key, &settings.learn, POOL.algorithm);
    let mut scanner = learner
        .and_then(|learner| learner.body(&headers))
        .expect("it reads bodies");
    let chunks = body.chunks(usize::from(*size) + 1);
    let mut ids: Vec<_> = chunks
        .flat_map(|chunk| scanner.feed(chunk, false))
        .collect();
    ids.extend(scanner.feed(b"", true));
    assert!(scanner.is_done() && ids.len() <= 2);
    assert!(
        ids.iter()
            .all(|id| (1..=16 << 10).contains(&id.bytes().len()))
    );
}

fn settings() -> &'static config::Sessions {
    POOL.sessions.as_ref().expect("the pool has them")
}
