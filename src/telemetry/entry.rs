//! One line of the access log.
//!
//! Formatted by hand: `core::fmt` and serde each cost several times as much, on every request.

use std::io::Write;
use std::net::IpAddr;
use std::rc::Rc;
use std::time::{Duration, SystemTime};

use http::Version;

use super::clock::{Clock, thousandths};
use super::escape;
use super::stats::{KeyKind, micros};
use crate::config::AccessFormat;
use crate::config::LogFormat::{Json, Text};

/// What is logged about a finished request.
pub struct Entry<'a> {
    pub client: IpAddr,
    pub method: &'a str,
    pub host: &'a [u8],
    /// With secret keys already masked.
    pub target: &'a str,
    pub version: Version,
    /// 499 if the client left before there was a response.
    pub status: u16,
    pub bytes_in: u64,
    pub bytes_out: u64,
    /// From the request headers to the response headers.
    pub head: Duration,
    /// From the request headers to the response's end.
    pub total: Duration,
    pub pool: Option<&'a str>,
    pub upstream: Option<&'a str>,
    pub attempts: u32,
    pub key_kind: KeyKind,
    pub key_digest: Option<u32>,
    pub request_id: &'a [u8],
    pub trace_id: Option<u128>,
    /// What the session table did with the key.
    pub session: Option<&'static str>,
    pub error: Option<&'static str>,
    /// Only the combined format shows these two. The first has its secret keys masked.
    pub referer: &'a [u8],
    pub user_agent: &'a [u8],
    pub fields: &'a [Field],
}

/// One more field, whose name needs no escaping.
pub struct Field {
    pub name: Rc<str>,
    pub value: Vec<u8>,
}

/// What the log shows in place of a key, as eight hex digits. The same on every instance.
pub fn key_digest(key: &[u8]) -> u32 {
    (xxhash_rust::xxh64::xxh64(key, 0) >> 32) as u32
}

/// Remembers the parts that one line tends to share with the next.
#[derive(Default)]
pub(super) struct Formatter {
    clock: Clock,
    client: Option<IpAddr>,
    client_text: Vec<u8>,
}

impl Formatter {
    pub fn line(
        &mut self,
        out: &mut Vec<u8>,
        format: AccessFormat,
        now: SystemTime,
        entry: &Entry,
    ) {
        if self.client != Some(entry.client) {
            self.client = Some(entry.client);
            self.client_text.clear();
            address(&mut self.client_text, entry.client);
        }
        match format {
            AccessFormat::Text => self.text(out, now, entry),
            AccessFormat::Json => self.json(out, now, entry),
            AccessFormat::Combined => self.combined(out, now, entry),
        }
    }

    fn text(&mut self, out: &mut Vec<u8>, now: SystemTime, entry: &Entry) {
        self.clock.stamp(out, now);
        out.push(b' ');
        out.extend_from_slice(&self.client_text);
        escape::inner(after(out, " \""), Text, entry.method.as_bytes());
        escape::inner(after(out, " "), Text, entry.target.as_bytes());
        after(out, " ").extend_from_slice(protocol(entry.version));
        number(after(out, "\" "), entry.status.into());
        escape::value(after(out, " host="), Text, entry.host);
        number(after(out, " bytes_in="), entry.bytes_in);
        number(after(out, " bytes_out="), entry.bytes_out);
        millis(after(out, " head_ms="), entry.head);
        millis(after(out, " total_ms="), entry.total);
        if let Some(pool) = entry.pool {
            escape::value(after(out, " pool="), Text, pool.as_bytes());
        }
        if let Some(upstream) = entry.upstream {
            escape::value(after(out, " upstream="), Text, upstream.as_bytes());
        }
        number(after(out, " attempts="), entry.attempts.into());
        after(out, " key_source=").extend_from_slice(entry.key_kind.label().as_bytes());
        if let Some(digest) = entry.key_digest {
            hex(after(out, " key_digest="), digest);
        }
        if let Some(session) = entry.session {
            after(out, " session=").extend_from_slice(session.as_bytes());
        }
        escape::value(after(out, " request_id="), Text, entry.request_id);
        if let Some(id) = entry.trace_id {
            let _ = write!(out, " trace_id={id:032x}");
        }
        if let Some(error) = entry.error {
            escape::value(after(out, " error="), Text, error.as_bytes());
        }
        for Field { name, value } in entry.fields {
            after(out, " ").extend_from_slice(name.as_bytes());
            escape::value(after(out, "="), Text, value);
        }
        out.push(b'\n');
    }

    fn json(&mut self, out: &mut Vec<u8>, now: SystemTime, entry: &Entry) {
        self.clock.stamp(after(out, r#"{"time":""#), now);
        after(out, r#"","client":""#).extend_from_slice(&self.client_text);
        escape::value(after(out, r#"","method":"#), Json, entry.method.as_bytes());
        escape::value(after(out, r#","target":"#), Json, entry.target.as_bytes());
        after(out, r#","protocol":""#).extend_from_slice(protocol(entry.version));
        number(after(out, r#"","status":"#), entry.status.into());
        escape::value(after(out, r#","host":"#), Json, entry.host);
        number(after(out, r#","bytes_in":"#), entry.bytes_in);
        number(after(out, r#","bytes_out":"#), entry.bytes_out);
        millis(after(out, r#","head_ms":"#), entry.head);
        millis(after(out, r#","total_ms":"#), entry.total);
        if let Some(pool) = entry.pool {
            escape::value(after(out, r#","pool":"#), Json, pool.as_bytes());
        }
        if let Some(upstream) = entry.upstream {
            escape::value(after(out, r#","upstream":"#), Json, upstream.as_bytes());
        }
        number(after(out, r#","attempts":"#), entry.attempts.into());
        after(out, r#","key_source":""#).extend_from_slice(entry.key_kind.label().as_bytes());
        if let Some(digest) = entry.key_digest {
            hex(after(out, r#"","key_digest":""#), digest);
        }
        if let Some(session) = entry.session {
            after(out, r#"","session":""#).extend_from_slice(session.as_bytes());
        }
        escape::value(after(out, r#"","request_id":"#), Json, entry.request_id);
        if let Some(id) = entry.trace_id {
            let _ = write!(out, r#","trace_id":"{id:032x}""#);
        }
        if let Some(error) = entry.error {
            escape::value(after(out, r#","error":"#), Json, error.as_bytes());
        }
        for Field { name, value } in entry.fields {
            after(out, ",\"").extend_from_slice(name.as_bytes());
            escape::value(after(out, "\":"), Json, value);
        }
        out.extend_from_slice(b"}\n");
    }

    fn combined(&mut self, out: &mut Vec<u8>, now: SystemTime, entry: &Entry) {
        out.extend_from_slice(&self.client_text);
        self.clock.stamp_common(after(out, " - - ["), now);
        escape::combined(after(out, "] \""), entry.method.as_bytes());
        escape::combined(after(out, " "), entry.target.as_bytes());
        after(out, " ").extend_from_slice(protocol(entry.version));
        number(after(out, "\" "), entry.status.into());
        number(after(out, " "), entry.bytes_out);
        for header in [entry.referer, entry.user_agent] {
            let header = if header.is_empty() { b"-" } else { header };
            escape::combined(after(out, " \""), header);
            out.push(b'"');
        }
        for Field { name, value } in entry.fields {
            after(out, " ").extend_from_slice(name.as_bytes());
            escape::combined(after(out, "=\""), value);
            out.push(b'"');
        }
        out.push(b'\n');
    }
}

/// Appends a field's label, and gives the buffer back for its value.
#[inline(always)]
fn after<'a>(out: &'a mut Vec<u8>, label: &'static str) -> &'a mut Vec<u8> {
    out.extend_from_slice(label.as_bytes());
    out
}

#[inline]
fn number(out: &mut Vec<u8>, value: u64) {
    if value < 10 {
        out.push(b'0' + value as u8);
    } else {
        out.extend_from_slice(itoa::Buffer::new().format(value).as_bytes());
    }
}

fn millis(out: &mut Vec<u8>, duration: Duration) {
    let micros = micros(duration);
    number(out, micros / 1000);
    thousandths(out, (micros % 1000) as u32);
}

fn hex(out: &mut Vec<u8>, value: u32) {
    let digit = |place: usize| b"0123456789abcdef"[(value >> (28 - 4 * place)) as usize & 15];
    out.extend_from_slice(&std::array::from_fn::<u8, 8, _>(digit));
}

fn address(out: &mut Vec<u8>, address: IpAddr) {
    match address {
        IpAddr::V4(address) => {
            let [first, rest @ ..] = address.octets();
            number(out, first.into());
            for octet in rest {
                number(after(out, "."), octet.into());
            }
        }
        IpAddr::V6(address) => drop(write!(out, "{address}")),
    }
}

fn protocol(version: Version) -> &'static [u8] {
    match version {
        Version::HTTP_10 => b"HTTP/1.0",
        Version::HTTP_2 => b"HTTP/2.0",
        Version::HTTP_3 => b"HTTP/3.0",
        _ => b"HTTP/1.1",
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::config::AccessFormat::{Combined, Json, Text};

    const ENTRY: Entry = Entry {
        client: IpAddr::V4(std::net::Ipv4Addr::new(192, 0, 2, 10)),
        method: "GET",
        host: b"example.test",
        target: "/a?b=c",
        version: Version::HTTP_11,
        status: 200,
        bytes_in: 0,
        bytes_out: 512,
        head: Duration::from_micros(42),
        total: Duration::from_micros(12_050),
        pool: Some("api"),
        upstream: Some("b"),
        attempts: 1,
        key_kind: KeyKind::Header,
        key_digest: Some(0x00c0_ffee),
        request_id: b"r1",
        trace_id: None,
        session: None,
        error: None,
        referer: b"",
        user_agent: b"",
        fields: &[],
    };

    fn line(format: AccessFormat, entry: &Entry) -> String {
        let mut out = Vec::new();
        Formatter::default().line(&mut out, format, SystemTime::UNIX_EPOCH, entry);
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn the_text_format() {
        assert_eq!(
            line(Text, &ENTRY),
            "1970-01-01T00:00:00.000Z 192.0.2.10 \"GET /a?b=c HTTP/1.1\" 200 host=example.test \
             bytes_in=0 bytes_out=512 head_ms=0.042 total_ms=12.050 pool=api upstream=b \
             attempts=1 key_source=header key_digest=00c0ffee request_id=r1\n"
        );
    }

    #[test]
    fn the_json_format() {
        assert_eq!(
            serde_json::from_str::<Value>(&line(Json, &ENTRY)).unwrap(),
            json!({
                "time": "1970-01-01T00:00:00.000Z", "client": "192.0.2.10", "method": "GET",
                "target": "/a?b=c", "protocol": "HTTP/1.1", "status": 200, "host": "example.test",
                "bytes_in": 0, "bytes_out": 512, "head_ms": 0.042, "total_ms": 12.05,
                "pool": "api", "upstream": "b", "attempts": 1, "key_source": "header",
                "key_digest": "00c0ffee", "request_id": "r1",
            })
        );
    }

    #[test]
    fn the_combined_format() {
        let entry = Entry {
            user_agent: "a \"b\"\né".as_bytes(),
            ..ENTRY
        };
        assert_eq!(
            line(Combined, &entry),
            "192.0.2.10 - - [01/Jan/1970:00:00:00 +0000] \"GET /a?b=c HTTP/1.1\" 200 512 \"-\" \
             \"a \\x22b\\x22\\x0A\\xC3\\xA9\"\n"
        );
    }

    #[test]
    fn added_fields_end_the_line_in_every_format() {
        let (name, value) = ("org".into(), b"a \"b".into());
        let entry = Entry {
            fields: &[Field { name, value }],
            ..ENTRY
        };
        for (format, end) in [
            (Text, r#" org="a \"b""#),
            (Json, r#","org":"a \"b"}"#),
            (Combined, r#" "-" org="a \x22b""#),
        ] {
            assert!(line(format, &entry).trim_end().ends_with(end), "{end}");
        }
    }

    #[test]
    fn a_client_cannot_forge_a_field_or_a_line() {
        let entry = Entry {
            client: "2001:db8::1".parse().unwrap(),
            host: b"a pool=x\n",
            target: "/\" 200",
            request_id: b"\",\"status\":1\xff",
            pool: None,
            upstream: None,
            key_digest: None,
            error: Some("no route"),
            ..ENTRY
        };
        let text = line(Text, &entry);
        assert!(text.contains(r#"2001:db8::1 "GET /\" 200 HTTP/1.1" 200 host="a pool=x\n" "#));
        assert!(text.ends_with("request_id=\"\\\",\\\"status\\\":1\\xff\" error=\"no route\"\n"));
        let json: Value = serde_json::from_str(&line(Json, &entry)).unwrap();
        assert_eq!(
            (&json["status"], &json["host"]),
            (&json!(200), &json!("a pool=x\n"))
        );
    }

    #[test]
    fn the_digest_is_the_top_half_of_xxh64() {
        assert_eq!(key_digest(b""), 0xef46_db37);
    }
}
