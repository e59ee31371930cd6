//! Where in a request a pool looks for its key.

use std::fmt;
use std::str::FromStr;

use http::HeaderName;

use super::address::ONE_EACH;
use super::suggest;

/// One entry of a pool's `key`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum KeySource {
    Header(HeaderName),
    Cookie(String),
    Ip,
    Query(String),
    Path,
    /// The Nth non-empty segment, from 1.
    PathSegment(usize),
    Uri,
    Host,
}

impl FromStr for KeySource {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.contains(',') {
            return Err(format!("a key source has no comma; {ONE_EACH}"));
        }
        let (kind, name) = match text.split_once(':') {
            Some((kind, name)) => (kind, Some(name.trim())),
            None => (text, None),
        };
        let kind = kind.trim().to_ascii_lowercase();
        match (kind.as_str(), name) {
            ("ip", None) => Ok(Self::Ip),
            ("path", None) => Ok(Self::Path),
            ("uri", None) => Ok(Self::Uri),
            ("host", None) => Ok(Self::Host),
            ("ip" | "uri" | "host", Some(_)) => {
                Err(format!("`{kind}` takes no name; write just `{kind}`"))
            }
            ("header" | "cookie" | "query", None | Some("")) => {
                Err(format!("`{kind}` needs a name, as in `{kind}:session`"))
            }
            ("header", Some(name)) => name
                .parse()
                .map(Self::Header)
                .map_err(|_| "a header name is letters, digits and marks such as `-`".into()),
            ("cookie", Some(name)) if name.contains(cannot_name_a_cookie) => {
                Err("a cookie name has no spaces, `=` or `;`".into())
            }
            ("cookie", Some(name)) => Ok(Self::Cookie(name.to_owned())),
            ("query", Some(name)) if name.contains(cannot_name_a_parameter) => {
                Err("a parameter name has no `=`, `&` or control characters".into())
            }
            ("query", Some(name)) => Ok(Self::Query(name.to_owned())),
            ("path", Some(index)) => match index.parse() {
                Ok(index @ 1..) => Ok(Self::PathSegment(index)),
                _ => Err("path segments are numbered from 1, as in `path:2`".into()),
            },
            _ => Err(match suggest::closest(&kind, KINDS) {
                Some(kind) => format!("unknown key source; did you mean `{kind}`?"),
                None => format!("unknown key source; expected {FORMS}"),
            }),
        }
    }
}

impl fmt::Display for KeySource {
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
        }
    }
}

const KINDS: [&str; 7] = ["header", "cookie", "ip", "query", "path", "uri", "host"];
const FORMS: &str =
    "`header:NAME`, `cookie:NAME`, `query:NAME`, `ip`, `path`, `path:N`, `uri` or `host`";

// Looser than RFC 6265's token, since applications do set cookies such as `user[id]`.
fn cannot_name_a_cookie(c: char) -> bool {
    c.is_whitespace() || c.is_control() || matches!(c, '=' | ';')
}

fn cannot_name_a_parameter(c: char) -> bool {
    c.is_control() || matches!(c, '=' | '&')
}
