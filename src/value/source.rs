//! The places in a request that a value comes from.

use std::borrow::Cow;
use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use http::header::{AUTHORIZATION, HOST};
use http::{HeaderMap, HeaderName};
use ipnet::IpNet;
use percent_encoding::percent_decode_str;

use super::body::{BodyField, FieldPath, NeedsBody};
use super::request::{Request, host_name};
use super::{certificate, cookie, jwt, query, suggest};
use crate::placement::Algorithm;

/// Bytes, which are never empty, or `None` for a value that is absent.
pub type Read<'a> = Result<Option<Cow<'a, [u8]>>, NeedsBody>;

#[derive(Clone, Debug, PartialEq)]
pub enum Source {
    Header(HeaderName),
    Cookie(String),
    Ip,
    Query(String),
    Path,
    /// The Nth non-empty segment, from 1.
    PathSegment(usize),
    Uri,
    Host,
    Jwt(FieldPath),
    Body(BodyField),
    /// The lengths of the prefix.
    Network {
        v4: u8,
        v6: u8,
    },
    Method,
    Scheme,
    Port,
    RequestId,
    Cert(certificate::Field),
}

impl Source {
    /// An algorithm that reproduces another proxy gets the bytes which that proxy would hash.
    #[inline]
    pub fn read<'a>(&self, request: &Request<'a>, algorithm: Algorithm) -> Read<'a> {
        let bytes = match self {
            Self::Header(name) if name == HOST => Some(request.host.into()),
            Self::Header(name) => header_values(request.headers, name).next().map(Cow::from),
            Self::Cookie(name) => (cookie::values(request.headers, name).next())
                .map(|value| cookie::as_key(value, algorithm).into()),
            Self::Body(field) => field.read(request.headers, request.body)?,
            _ => self.read_other(request, algorithm),
        };
        Ok(bytes.filter(|bytes| !bytes.is_empty()))
    }

    /// Apart from `read`, so that the usual keys do not pay for the size of this one.
    #[inline(never)]
    fn read_other<'a>(&self, request: &Request<'a>, algorithm: Algorithm) -> Option<Cow<'a, [u8]>> {
        let path = |path: &'a str| match algorithm.decodes_path() {
            true => percent_decode_str(path).into(),
            false => Cow::from(path.as_bytes()),
        };
        let uri = request.uri;
        Some(match self {
            Self::Header(_) | Self::Cookie(_) | Self::Body(_) => return None,
            Self::Ip => request.client.to_string().into_bytes().into(),
            Self::Query(name) => match query::value(uri.query()?, name)? {
                value if algorithm.decodes_query() => query::decode(value),
                value => value.as_bytes().into(),
            },
            Self::Path => path(uri.path()),
            Self::PathSegment(number) => path(super::path::segment(uri.path(), *number)?),
            Self::Uri => uri.path_and_query()?.as_str().as_bytes().into(),
            Self::Host => host_name(request.host),
            Self::Jwt(claim) => {
                let token = header_values(request.headers, &AUTHORIZATION).find_map(jwt::bearer);
                jwt::claim(token?, claim)?.into()
            }
            Self::Network { v4, v6 } => network(request.client, *v4, *v6)?.into_bytes().into(),
            Self::Method => request.method.as_str().as_bytes().into(),
            Self::Scheme if request.is_https() => b"https".into(),
            Self::Scheme => b"http".into(),
            Self::Port => request.port().to_string().into_bytes().into(),
            Self::RequestId => request.request_id.into(),
            Self::Cert(field) => field.read(request.certificate?)?.into_bytes().into(),
        })
    }

    pub fn is_always_present(&self) -> bool {
        use Source::*;
        matches!(
            self,
            Ip | Network { .. } | Path | Uri | Method | Scheme | Port
        )
    }

    /// Whether it says where the client is, which many users may share.
    pub fn is_address(&self) -> bool {
        matches!(self, Self::Ip | Self::Network { .. })
    }
}

/// The non-empty values of a header, less outer whitespace.
#[inline]
pub(super) fn header_values<'a>(
    headers: &'a HeaderMap,
    name: &HeaderName,
) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    let values = headers.get_all(name).into_iter();
    values
        .map(|value| value.as_bytes().trim_ascii())
        .filter(|value| !value.is_empty())
}

/// The network of `address`, as the source `network` writes it.
pub fn network(address: IpAddr, v4: u8, v6: u8) -> Option<String> {
    let network = IpNet::new(address, if address.is_ipv4() { v4 } else { v6 });
    Some(network.ok()?.trunc().to_string())
}

impl FromStr for Source {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (kind, name) = match text.split_once(':') {
            Some((kind, name)) => (kind, Some(name.trim())),
            None => (text, None),
        };
        let kind = kind.trim().to_ascii_lowercase();
        if text.contains(',') && kind != "network" {
            return Err(format!(
                "a key source must not contain a comma; {}",
                suggest::ONE_EACH
            ));
        }
        if let Some(source) = nameless(&kind) {
            return match (name, source) {
                (None, source) => Ok(source),
                (Some(index), Self::Path) => match index.parse() {
                    Ok(index @ 1..) => Ok(Self::PathSegment(index)),
                    _ => Err("path segments are numbered from 1, as in `path:2`".into()),
                },
                _ => Err(format!("`{kind}` takes no name; write just `{kind}`")),
            };
        }
        let name = name.unwrap_or_default();
        match kind.as_str() {
            "header" | "cookie" | "query" | "form" | "json" if name.is_empty() => {
                Err(format!("`{kind}` needs a name, as in `{kind}:session`"))
            }
            "jwt" if name.is_empty() => Err("`jwt` needs a claim, as in `jwt:sub`".into()),
            "header" => name.parse().map(Self::Header).map_err(|_| {
                "a header name may contain only letters, digits and punctuation such as `-`".into()
            }),
            "cookie" if name.contains(cannot_name_a_cookie) => {
                Err("a cookie name must not contain spaces, `=` or `;`".into())
            }
            "cookie" => Ok(Self::Cookie(name.to_owned())),
            "query" | "form" if name.contains(cannot_name_a_parameter) => {
                Err("a parameter name must not contain `=`, `&` or control characters".into())
            }
            "query" => Ok(Self::Query(name.to_owned())),
            "form" => Ok(Self::Body(BodyField::Form(name.into()))),
            "json" => name.parse().map(|path| Self::Body(BodyField::Json(path))),
            "jwt" => name.parse().map(Self::Jwt),
            "cert" => name.parse().map(Self::Cert),
            "network" => prefix_lengths(name).ok_or_else(|| {
                "`network` needs the IPv4 and IPv6 prefix lengths, as in `network:24,64`".into()
            }),
            _ => Err(match suggest::closest(&kind, KINDS) {
                Some(kind) => format!("unknown key source; did you mean `{kind}`?"),
                None => format!("unknown key source; expected {FORMS}"),
            }),
        }
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Header(name) => write!(f, "header:{name}"),
            Self::Cookie(name) => write!(f, "cookie:{name}"),
            Self::Ip => f.write_str("ip"),
            Self::Query(name) => write!(f, "query:{name}"),
            Self::Path => f.write_str("path"),
            Self::PathSegment(index) => write!(f, "path:{index}"),
            Self::Uri => f.write_str("uri"),
            Self::Host => f.write_str("host"),
            Self::Jwt(claim) => write!(f, "jwt:{claim}"),
            Self::Body(field) => field.fmt(f),
            Self::Network { v4, v6 } => write!(f, "network:{v4},{v6}"),
            Self::Method => f.write_str("method"),
            Self::Scheme => f.write_str("scheme"),
            Self::Port => f.write_str("port"),
            Self::RequestId => f.write_str("request_id"),
            Self::Cert(field) => write!(f, "cert:{field}"),
        }
    }
}

const KINDS: [&str; 17] = [
    "header",
    "cookie",
    "ip",
    "query",
    "path",
    "uri",
    "host",
    "jwt",
    "json",
    "form",
    "chat",
    "network",
    "method",
    "scheme",
    "port",
    "request_id",
    "cert",
];
const FORMS: &str = "`header:NAME`, `cookie:NAME`, `query:NAME`, `ip`, `path`, `path:N`, `uri`, \
    `host`, `jwt:CLAIM`, `json:PATH`, `form:NAME`, `chat`, `network:24,64`, `method`, `scheme`, \
    `port`, `request_id` or `cert:FIELD`";

fn nameless(kind: &str) -> Option<Source> {
    Some(match kind {
        "ip" => Source::Ip,
        "path" => Source::Path,
        "uri" => Source::Uri,
        "host" => Source::Host,
        "chat" => Source::Body(BodyField::Chat),
        "method" => Source::Method,
        "scheme" => Source::Scheme,
        "port" => Source::Port,
        "request_id" => Source::RequestId,
        _ => return None,
    })
}

fn prefix_lengths(text: &str) -> Option<Source> {
    let (v4, v6) = text.split_once(',')?;
    let (v4, v6) = (v4.trim().parse().ok()?, v6.trim().parse().ok()?);
    (v4 <= 32 && v6 <= 128).then_some(Source::Network { v4, v6 })
}

// Looser than RFC 6265's token, since applications do set cookies such as `user[id]`.
fn cannot_name_a_cookie(c: char) -> bool {
    c.is_whitespace() || c.is_control() || matches!(c, '=' | ';')
}

fn cannot_name_a_parameter(c: char) -> bool {
    c.is_control() || matches!(c, '=' | '&')
}
