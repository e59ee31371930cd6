//! The few parts of an X.509 certificate that we read. webpki verifies one, but gives neither its
//! subject as text nor its names in order, and takes no version 1 certificate at all.

use std::fmt::{self, Write};
use std::net::IpAddr;
use std::str::FromStr;
use std::time::{SystemTime, UNIX_EPOCH};

use aws_lc_rs::digest::{SHA256, digest};

const VERSION: u8 = 0xA0;
const UTC_TIME: u8 = 0x17;
const EXTENSIONS: u8 = 0xA3;
const SUBJECT_ALT_NAME: &[u8] = &[0x55, 0x1D, 0x11];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Field {
    Subject,
    San,
    Sha256,
}

impl Field {
    pub fn read(self, der: &[u8]) -> Option<String> {
        match self {
            Self::Subject => distinguished_name(from_subject(der)?.next()?.content),
            Self::San => first_alternative_name(der),
            Self::Sha256 => Some(hex(digest(&SHA256, der).as_ref())),
        }
    }
}

impl FromStr for Field {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.to_ascii_lowercase().as_str() {
            "subject" => Ok(Self::Subject),
            "san" => Ok(Self::San),
            "sha256" => Ok(Self::Sha256),
            _ => Err("expected `cert:subject`, `cert:san` or `cert:sha256`".into()),
        }
    }
}

impl fmt::Display for Field {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Subject => "subject",
            Self::San => "san",
            Self::Sha256 => "sha256",
        })
    }
}

/// The certificate's `SubjectPublicKeyInfo`, in DER.
pub fn public_key(der: &[u8]) -> Option<&[u8]> {
    Some(from_subject(der)?.nth(1)?.whole)
}

/// When the certificate begins and ceases to be valid.
pub fn validity(der: &[u8]) -> Option<(SystemTime, SystemTime)> {
    let mut times = elements(from_validity(der)?.next()?.content).map(time);
    times.next()?.zip(times.next()?)
}

/// One DER element.
struct Element<'a> {
    tag: u8,
    content: &'a [u8],
    whole: &'a [u8],
}

/// The elements in `bytes`, up to the first that is malformed.
fn elements(mut bytes: &[u8]) -> impl Iterator<Item = Element<'_>> {
    std::iter::from_fn(move || {
        let (&[tag, first], rest) = bytes.split_first_chunk()?;
        let (length, rest) = match first {
            0..=0x7F => (usize::from(first), rest),
            0x81..=0x83 => {
                let (digits, rest) = rest.split_at_checked(usize::from(first & 0x7F))?;
                let add = |length, &digit: &u8| length << 8 | usize::from(digit);
                (digits.iter().fold(0, add), rest)
            }
            _ => return None,
        };
        let (content, rest) = rest.split_at_checked(length)?;
        let whole = &bytes[..bytes.len() - rest.len()];
        bytes = rest;
        Some(Element {
            tag,
            content,
            whole,
        })
    })
}

/// The certificate's fields, after its serial number, algorithm and issuer (RFC 5280, 4.1).
fn from_validity(der: &[u8]) -> Option<impl Iterator<Item = Element<'_>>> {
    let signed = elements(elements(der).next()?.content).next()?;
    Some(
        elements(signed.content)
            .skip_while(|field| field.tag == VERSION)
            .skip(3),
    )
}

fn from_subject(der: &[u8]) -> Option<impl Iterator<Item = Element<'_>>> {
    Some(from_validity(der)?.skip(1))
}

/// `YYYYMMDDHHMMSSZ`, less the century from 1950 to 2049. Any time before 1970 is read as 1970.
fn time(element: Element<'_>) -> Option<SystemTime> {
    let text = str::from_utf8(element.content).ok()?;
    let century = match element.tag {
        UTC_TIME if text < "50" => "20",
        UTC_TIME => "19",
        _ => "",
    };
    let text = format!("{century}{text}");
    if text.len() != 15 || !text.is_ascii() {
        return None;
    }
    if text.as_str() < "1970" {
        return Some(UNIX_EPOCH);
    }
    let [month, day, hour, minute] = [4, 6, 8, 10].map(|at| &text[at..at + 2]);
    let (year, rest) = (&text[..4], &text[12..]);
    humantime::parse_rfc3339(&format!("{year}-{month}-{day}T{hour}:{minute}:{rest}")).ok()
}

fn first_alternative_name(der: &[u8]) -> Option<String> {
    let extensions = from_subject(der)?.find(|field| field.tag == EXTENSIONS)?;
    let names = elements(elements(extensions.content).next()?.content).find_map(|extension| {
        let mut parts = elements(extension.content);
        (parts.next()?.content == SUBJECT_ALT_NAME).then(|| parts.last())?
    })?;
    elements(elements(names.content).next()?.content).find_map(|name| match name.tag {
        // An e-mail address, a DNS name and a URI.
        0x81 | 0x82 | 0x86 => str::from_utf8(name.content).ok().map(str::to_owned),
        0x87 => {
            let v4 = <[u8; 4]>::try_from(name.content).map(IpAddr::from);
            let v6 = <[u8; 16]>::try_from(name.content).map(IpAddr::from);
            v4.or(v6).ok().map(|address| address.to_string())
        }
        _ => None,
    })
}

/// RFC 4514, which starts with the last of the name's parts.
fn distinguished_name(name: &[u8]) -> Option<String> {
    let part = |set: Element<'_>| {
        let attributes = elements(set.content).map(|pair| attribute(pair.content));
        let mut attributes: Vec<_> = attributes.collect::<Option<_>>()?;
        attributes.reverse();
        Some(attributes.join("+"))
    };
    let mut parts: Vec<_> = elements(name).map(part).collect::<Option<_>>()?;
    parts.reverse();
    Some(parts.join(","))
}

fn attribute(pair: &[u8]) -> Option<String> {
    let mut pair = elements(pair);
    let (id, value) = (object_id(pair.next()?.content)?, pair.next()?);
    let name = match id.as_str() {
        "2.5.4.3" => "CN",
        "2.5.4.4" => "SN",
        "2.5.4.5" => "serialNumber",
        "2.5.4.6" => "C",
        "2.5.4.7" => "L",
        "2.5.4.8" => "ST",
        "2.5.4.9" => "STREET",
        "2.5.4.10" => "O",
        "2.5.4.11" => "OU",
        "2.5.4.12" => "title",
        "0.9.2342.19200300.100.1.1" => "UID",
        "0.9.2342.19200300.100.1.25" => "DC",
        "1.2.840.113549.1.9.1" => "emailAddress",
        _ => return Some(format!("{id}=#{}", hex(value.whole))),
    };
    let text = match value.tag {
        // UTF8String, PrintableString, TeletexString and IA5String.
        0x0C | 0x13 | 0x14 | 0x16 => str::from_utf8(value.content).ok(),
        _ => None,
    };
    Some(match text {
        Some(text) => format!("{name}={}", escape(text)),
        None => format!("{name}=#{}", hex(value.whole)),
    })
}

fn object_id(bytes: &[u8]) -> Option<String> {
    let mut arcs = bytes
        .split_inclusive(|byte| byte & 0x80 == 0)
        .map(|digits| {
            let add =
                |arc: u128, digit: &u8| Some(arc.checked_mul(128)? | u128::from(digit & 0x7F));
            digits.iter().try_fold(0, add)
        });
    let first_two = arcs.next()??;
    let first = (first_two / 40).min(2);
    let start = format!("{first}.{}", first_two - first * 40);
    arcs.try_fold(start, |text, arc| Some(text + "." + &arc?.to_string()))
}

fn escape(text: &str) -> String {
    let mut escaped = String::new();
    for (at, c) in text.char_indices() {
        match c {
            '"' | '+' | ',' | ';' | '<' | '>' | '\\' => escaped.extend(['\\', c]),
            ' ' | '#' if at == 0 || c == ' ' && at + 1 == text.len() => escaped.extend(['\\', c]),
            _ if c.is_ascii_control() => escaped += &format!("\\{:02X}", u32::from(c)),
            _ => escaped.push(c),
        }
    }
    escaped
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().fold(String::new(), |mut text, byte| {
        let _ = write!(text, "{byte:02x}");
        text
    })
}
