//! The request that `locate --request` describes.

use std::net::IpAddr;

use http::header::HOST;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Uri};

use crate::cli::Error;
use crate::config::{Config, Listener};
use crate::routing::client;
use crate::value::{Peek, Request};

#[derive(clap::Args)]
#[command(next_help_heading = "A whole request")]
pub struct RequestArgs {
    /// Explain this request's route, key and upstream, as in 'GET https://shop.test/cart'
    #[arg(long, value_name = "'METHOD URL'", group = "input")]
    #[arg(conflicts_with_all = ["key", "keys", "pool", "route", "source"])]
    pub request: Option<String>,
    /// A request header; repeat the flag for more
    #[arg(
        short = 'H',
        long = "header",
        value_name = "'NAME: VALUE'",
        requires = "request"
    )]
    headers: Vec<String>,
    /// The request body, for keys and conditions that read it
    #[arg(long, value_name = "TEXT", requires = "request")]
    body: Option<String>,
    /// The client's IP address [default: 127.0.0.1]
    #[arg(long, value_name = "IP", requires = "request")]
    client: Option<IpAddr>,
    /// The name of the listener that receives the request [default: the one that fits the URL best]
    #[arg(long, value_name = "NAME", requires = "request")]
    listener: Option<String>,
}

pub struct ParsedRequest<'a> {
    pub listener: &'a Listener,
    config: &'a Config,
    method: Method,
    uri: Uri,
    host: Vec<u8>,
    headers: HeaderMap,
    /// The other end of the connection, which may be a proxy.
    remote: IpAddr,
    body: Peek,
}

impl<'a> ParsedRequest<'a> {
    pub fn new(line: &str, args: &RequestArgs, config: &'a Config) -> Result<Self, Error> {
        let (method, url) = request_line(line).ok_or_else(|| {
            Error::usage("--request takes a method and a URL, as in 'GET https://shop.test/cart'")
        })?;
        let mut headers = HeaderMap::new();
        for (number, text) in (1..).zip(&args.headers) {
            let (name, value) = header(text).ok_or_else(|| {
                Error::usage(format!("header {number} is not of the form 'Name: value'"))
            })?;
            (headers.try_append(name, value))
                .map_err(|_| Error::usage("the request has too many headers"))?;
        }
        // As with curl, a `Host` header outranks the URL.
        let authority = url
            .authority()
            .and_then(|whole| whole.as_str().rsplit('@').next());
        let host = (headers.get(HOST).map(HeaderValue::as_bytes)).or(authority.map(str::as_bytes));
        let query = url
            .query()
            .map_or(String::new(), |query| format!("?{query}"));
        let body = args.body.as_deref().unwrap_or_default();
        Ok(Self {
            listener: listener(config, args.listener.as_deref(), &url)?,
            config,
            method,
            uri: format!("{}{query}", url.path())
                .parse()
                .map_err(Error::usage)?,
            host: host.unwrap_or(b"localhost").to_vec(),
            remote: args
                .client
                .map_or([127, 0, 0, 1].into(), |ip| ip.to_canonical()),
            body: Peek::whole(body.as_bytes(), config.limits.max_peek_size),
            headers,
        })
    }

    /// What values and conditions read.
    pub fn view(&self) -> Request<'_> {
        let trusted = &self.config.trusted_proxies;
        let client = client::address(self.remote, &self.headers, trusted);
        Request {
            method: &self.method,
            is_trusted: client::is_trusted(self.remote, trusted),
            over_tls: self.listener.tls.is_some(),
            local_port: self.listener.address.port(),
            request_id: (self.headers.get("x-request-id")).map_or(&[], HeaderValue::as_bytes),
            body: Some(&self.body),
            ..Request::new(&self.uri, &self.host, &self.headers, client)
        }
    }
}

/// Takes a bare URL or path too, and a line copied from an access log.
fn request_line(line: &str) -> Option<(Method, Uri)> {
    let (method, url) = match line.split_whitespace().collect::<Vec<_>>()[..] {
        [url] if url.contains('/') => ("GET", url),
        [method, url] => (method, url),
        [method, url, version] if version.starts_with("HTTP/") => (method, url),
        _ => return None,
    };
    let url: Uri = match url.starts_with('/') || url.contains("://") {
        true => url.parse().ok()?,
        false => format!("http://{url}").parse().ok()?,
    };
    let is_http = matches!(
        url.scheme_str(),
        None | Some("http" | "https" | "ws" | "wss")
    );
    Some((method.to_ascii_uppercase().parse().ok()?, url)).filter(|_| is_http)
}

fn header(text: &str) -> Option<(HeaderName, HeaderValue)> {
    let (name, value) = text.split_once(':')?;
    Some((
        name.parse().ok()?,
        HeaderValue::from_bytes(value.trim().as_bytes()).ok()?,
    ))
}

fn listener<'a>(config: &'a Config, name: Option<&str>, url: &Uri) -> Result<&'a Listener, Error> {
    let is_secure = matches!(url.scheme_str(), Some("https" | "wss"));
    let port = url.port_u16().unwrap_or(if is_secure { 443 } else { 80 });
    let named =
        (config.listeners.iter()).filter(|each| name.is_none() || each.name.as_deref() == name);
    named
        .min_by_key(|each| (each.address.port() != port, each.tls.is_some() != is_secure))
        .ok_or_else(|| {
            Error::failed(format!(
                "no listener is named `{}`",
                name.unwrap_or_default()
            ))
        })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::{AcmeFlags, Flags};

    #[test]
    fn too_many_headers_are_an_error() {
        let flags = Flags {
            listen: &[([127, 0, 0, 1], 0).into()],
            upstreams: &["127.0.0.1:9001".into()],
            ..Flags::default()
        };
        let config = flags.config(&AcmeFlags::default()).unwrap();
        let args = RequestArgs {
            request: None,
            headers: (0..40_000).map(|n| format!("h{n}: 1")).collect(),
            body: None,
            client: None,
            listener: None,
        };
        let parsed = ParsedRequest::new("GET /", &args, &config);
        assert!(matches!(parsed, Err(Error::Usage(text)) if text.contains("too many headers")));
    }
}
