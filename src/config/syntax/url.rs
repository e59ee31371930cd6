//! The URLs of services that the proxy itself calls.

use http::Uri;

use super::scalar::Text;
use crate::config::address;

/// With the scheme `http` or `https`, a host, and no credentials.
pub struct Url(pub Uri);

impl Text for Url {
    const EXPECTED: &str = "a URL that starts with `http://` or `https://`";

    fn parse(text: &str) -> Result<Self, String> {
        let expected = || format!("expected {}", Self::EXPECTED);
        let url: Uri = text.trim().parse().map_err(|_| expected())?;
        let (Some("http" | "https"), Some(authority)) = (url.scheme_str(), url.authority()) else {
            return Err(expected());
        };
        if authority.as_str().contains('@') {
            return Err("the URL must not include a user or password".into());
        }
        address::host_and_port(authority.as_str())?;
        Ok(Self(url))
    }
}
