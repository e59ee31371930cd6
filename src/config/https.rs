//! A listener's `redirect_to_https`.

use http::HeaderValue;

use crate::value::{host_name, path};

#[derive(Clone, Debug, PartialEq)]
pub struct HttpsRedirect {
    /// Where clients find HTTPS, whatever port we listen on.
    pub port: u16,
    /// Prefixes of whole segments, as in a route. None is empty.
    pub except: Vec<String>,
}

impl HttpsRedirect {
    /// Whether a request for this path is served all the same.
    pub fn exempts(&self, path: &str) -> bool {
        let is_listed = |prefix: &String| path::is_under(path.as_bytes(), prefix.as_bytes());
        self.except.iter().any(is_listed) && !path::has_dots(path)
    }

    /// `host` is the `Host` header's value, and `target` the path and query as sent.
    pub fn location(&self, host: &[u8], target: &str) -> Option<HeaderValue> {
        let port = match self.port {
            443 => String::new(),
            port => format!(":{port}"),
        };
        let target = target.trim_start_matches('*').as_bytes();
        let parts = [b"https://", &host_name(host)[..], port.as_bytes(), target];
        HeaderValue::from_bytes(&parts.concat()).ok()
    }
}
