//! The value language's parsers: bodies, tokens, `Set-Cookie`, certificates and templates.

use std::borrow::Cow;
use std::sync::LazyLock;
use std::time::SystemTime;

use http::header::{AUTHORIZATION, SET_COOKIE};
use http::{HeaderMap, Uri};
use serde_json::Value as Json;

use super::request::lines;
use crate::placement::Algorithm;
use crate::value::certificate::{self, Field};
use crate::value::{
    Pattern, Peek, Request, ResponseSource, ResponseValue, Scan, Template, Transform, Value, query,
};

/// A body gives the same values however it is split, and those that a whole parser finds.
pub fn body(data: &[u8]) {
    let document = serde_json::from_slice::<Json>(data).ok();
    // Of two fields with one name, serde_json keeps the last and we the first. An escape could
    // hide a repeat from this count.
    let has_one = |name: &str| memchr::memmem::find_iter(data, name.as_bytes()).count() == 1;
    let document = document.filter(|_| has_one("\"id\"") && !data.contains(&b'\\'));
    for source in [
        "json:id",
        "json:user.id",
        "json:list.1.id",
        "chat",
        "form:id",
    ] {
        let value: Value = source.parse().unwrap();
        let whole = read(&value, &HeaderMap::new(), Some(&Peek::whole(data, 1 << 20)));
        for size in [1, 7] {
            assert_eq!(in_chunks(&value, data, size), whole, "{source}");
        }
        match (source, &document, str::from_utf8(data)) {
            ("json:id", Some(document), _) => match &document["id"] {
                Json::String(text) => assert_eq!(whole.unwrap_or_default(), text.as_bytes()),
                Json::Number(_) | Json::Bool(_) => assert!(whole.is_some()),
                _ => assert_eq!(whole, None),
            },
            ("form:id", _, Ok(form)) => {
                assert_eq!(
                    whole,
                    query::value(form, "id").map(|id| query::decode(id).into())
                );
            }
            _ => {}
        }
    }
}

/// An id that is taken from the start of a response is the one that all of it gives.
pub fn learned(data: &[u8]) {
    static VALUES: LazyLock<[ResponseValue; 4]> = LazyLock::new(|| {
        [
            r#""sid":"([^"]+)""#,
            r"id=(\w+(?:-\w+)*)",
            r"(?m)^data: (.*)$",
            r"(a.*z|\d+)\b",
        ]
        .map(|text| {
            let pattern = Some(Pattern::for_body(text).unwrap());
            ResponseValue::new(
                ResponseSource::Body,
                Transform {
                    pattern,
                    claim: None,
                },
            )
            .unwrap()
        })
    });
    for value in &*VALUES {
        let mut scanner = value.scanner().unwrap();
        let mut early = (0..=data.len()).map(|length| scanner.scan(&data[..length], false));
        if let Some(early) = early.find(|scan| *scan != Scan::More) {
            assert_eq!(early, value.scanner().unwrap().scan(data, true));
        }
    }
}

/// A claim is never longer than its token, and the signature has no say in it.
pub fn token(data: &[u8]) {
    let value: Value = "jwt:sub".parse().unwrap();
    let claim = |data: &[u8]| read(&value, &lines(AUTHORIZATION, data), None);
    if let Some(found) = claim(data) {
        assert!(!found.is_empty() && found.len() < data.len());
        assert_eq!(claim(&[data, b"x"].concat()), Some(found));
    }
}

/// An issued cookie is read back unchanged from the request that returns it, unless it is deleted.
pub fn set_cookie(data: &[u8]) {
    let value: Value = "cookie:id".parse().unwrap();
    let issued = |data: &[u8]| -> Vec<Vec<u8>> {
        let headers = lines(SET_COOKIE, data);
        let ids = value.issued(Algorithm::default(), &headers, SystemTime::UNIX_EPOCH);
        ids.map(Cow::into_owned).collect()
    };
    for id in issued(data) {
        let returned = lines(http::header::COOKIE, &[b"id=", &id[..]].concat());
        assert_eq!(read(&value, &returned, None), Some(id));
    }
    let line = data.split(|&byte| byte == b'\n').next().unwrap_or_default();
    assert!(issued(&[line, b"; Max-Age=0"].concat()).is_empty());
}

/// A subject holds no control character, and a key is part of its certificate.
pub fn certificate(data: &[u8]) {
    let subject = Field::Subject.read(data).unwrap_or_default();
    assert!(!subject.bytes().any(|byte| byte.is_ascii_control()));
    assert!(
        Field::San
            .read(data)
            .is_none_or(|name| name.len() <= 3 * data.len())
    );
    assert!(certificate::public_key(data).is_none_or(|key| key.len() < data.len()));
}

/// A template that is written out and read again is the same.
pub fn template(data: &[u8]) {
    if let Ok(template) = String::from_utf8_lossy(data).parse::<Template>() {
        assert_eq!(template.to_string().parse(), Ok(template));
    }
}

fn request<'a>(uri: &'a Uri, headers: &'a HeaderMap, body: Option<&'a Peek>) -> Request<'a> {
    Request {
        body,
        ..Request::new(uri, b"a.test", headers, [127, 0, 0, 1].into())
    }
}

fn read(value: &Value, headers: &HeaderMap, body: Option<&Peek>) -> Option<Vec<u8>> {
    let uri = Uri::default();
    let found = value.read(&request(&uri, headers, body), Algorithm::default());
    found.unwrap().map(Cow::into_owned)
}

fn in_chunks(value: &Value, data: &[u8], size: usize) -> Option<Vec<u8>> {
    let (uri, headers) = (Uri::default(), HeaderMap::new());
    let need = value
        .read(&request(&uri, &headers, None), Algorithm::default())
        .unwrap_err();
    let (mut peek, mut chunks) = (Peek::new(1 << 20), data.chunks(size));
    while !peek.search(&need) {
        match chunks.next() {
            Some(chunk) => peek.push(chunk),
            None => peek.end(),
        }
    }
    read(value, &headers, Some(&peek))
}
