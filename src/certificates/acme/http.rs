//! HTTPS to the CA, one connection for each request.
//!
//! instant-acme's own client has no time or size limit, and hides a refusal's `Retry-After`.

use std::error::Error as StdError;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use http::header::{HOST, RETRY_AFTER, USER_AGENT};
use http::uri::Scheme;
use http::{HeaderValue, Method, Request, Response, StatusCode, Uri};
use http_body_util::{BodyExt, Full, Limited};
use hyper_util::rt::TokioIo;
use instant_acme::{BodyWrapper, BytesResponse, Error, HttpClient, Problem};
use rustls::CertificateError;
use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio::task::spawn_blocking;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use super::failure::{Failure, describe};
use crate::config::https_client;

const TIMEOUT: Duration = Duration::from_secs(30);
const MAX_BODY: usize = 1 << 20;
/// The longest of Let's Encrypt's limits. A wait past it is taken for a mistake.
const MAX_RETRY_AFTER: Duration = Duration::from_hours(7 * 24);
const AGENT: &str = concat!("ringway/", env!("CARGO_PKG_VERSION"));
const BAD_NONCE: &str = "urn:ietf:params:acme:error:badNonce";

type Outgoing = Request<BodyWrapper<Bytes>>;

#[derive(Clone)]
pub struct Client(TlsConnector);

impl Client {
    /// `ca` is the PEM of the CAs to trust, in place of the system's.
    pub async fn new(ca: Option<&str>) -> Result<Self, Failure> {
        let ca = ca.map(str::to_owned);
        let config = spawn_blocking(move || https_client(ca.as_deref())).await;
        let config = config.map_err(|_| "internal error while reading the CA certificates")?;
        let config = config.map_err(|error| error.to_string())?;
        Ok(Self(Arc::new(config).into()))
    }

    async fn fetch(self, request: Outgoing) -> Result<Response<Bytes>, Failure> {
        let (uri, is_directory) = (request.uri().clone(), request.method() == Method::GET);
        let outcome = timeout(TIMEOUT, self.exchange(request)).await;
        let outcome = outcome.unwrap_or_else(|_| Err("no response in time".into()));
        let mut response = outcome.map_err(|error| {
            let hint = match is_untrusted(&*error) {
                true => "; set `acme.ca`, or install the system's CA certificates",
                false => "",
            };
            format!("cannot reach the CA at {uri}: {error}{hint}")
        })?;
        check(&mut response, SystemTime::now())?;
        if is_directory && !is_a_directory(response.body()) {
            return Err(format!("{uri} is not an ACME directory").into());
        }
        Ok(response)
    }

    async fn exchange(
        &self,
        mut request: Outgoing,
    ) -> Result<Response<Bytes>, Box<dyn StdError + Send + Sync>> {
        let uri = std::mem::take(request.uri_mut());
        let authority = (uri.authority()).filter(|_| uri.scheme() == Some(&Scheme::HTTPS));
        let authority = authority.ok_or("it is not an https:// URL")?;
        *request.uri_mut() = uri
            .path_and_query()
            .cloned()
            .map(Uri::from)
            .unwrap_or_default();
        let headers = request.headers_mut();
        headers.insert(HOST, authority.as_str().parse()?);
        headers.insert(USER_AGENT, HeaderValue::from_static(AGENT));

        let host = authority.host().trim_matches(['[', ']']);
        let stream = TcpStream::connect((host, authority.port_u16().unwrap_or(443))).await?;
        stream.set_nodelay(true)?;
        let name = ServerName::try_from(host.to_owned())?;
        let stream = TokioIo::new(self.0.connect(name, stream).await?);
        let (mut sender, connection) = hyper::client::conn::http1::handshake(stream).await?;
        let response = async move {
            let (parts, body) = sender.send_request(request).await?.into_parts();
            let body = Limited::new(body, MAX_BODY).collect().await?;
            Ok(Response::from_parts(parts, body.to_bytes()))
        };
        // The connection ends when its sender is dropped, and its errors reach the response.
        tokio::join!(response, connection).0
    }
}

impl HttpClient for Client {
    fn request(
        &self,
        request: Outgoing,
    ) -> Pin<Box<dyn Future<Output = Result<BytesResponse, Error>> + Send>> {
        let response = self.clone().fetch(request);
        Box::pin(async move {
            match response.await {
                Ok(response) => Ok(response.map(Full::new).into()),
                Err(failure) => Err(Error::Other(Box::new(failure))),
            }
        })
    }
}

/// Turns a refusal into a failure, but for a stale nonce, which instant-acme repeats at once.
fn check(response: &mut Response<Bytes>, now: SystemTime) -> Result<(), Failure> {
    // It is put back within bounds, since instant-acme adds it to the time unchecked.
    let wait = response.headers_mut().remove(RETRY_AFTER);
    let wait = wait.and_then(|value| retry_after(&value, now));
    if let Some(wait) = wait {
        (response.headers_mut()).insert(RETRY_AFTER, wait.as_secs().into());
    }
    let status = response.status();
    if status.is_success() {
        return Ok(());
    }
    let problem = serde_json::from_slice::<Problem>(response.body()).ok();
    let message = match problem.filter(|problem| problem.r#type.is_some()) {
        Some(problem) if problem.r#type.as_deref() == Some(BAD_NONCE) => return Ok(()),
        Some(problem) => format!("the CA refused: {}", describe(&problem)),
        None => format!("the CA answered {status}"),
    };
    Err(Failure {
        retry_after: wait.map(|wait| now + wait),
        is_general: status == StatusCode::SERVICE_UNAVAILABLE,
        ..message.into()
    })
}

fn is_untrusted(error: &(dyn StdError + 'static)) -> bool {
    let cause = error.downcast_ref().and_then(io::Error::get_ref);
    // The last two come from a trusted CA that merely has the issuer's name.
    matches!(
        cause.and_then(|cause| cause.downcast_ref()),
        Some(rustls::Error::InvalidCertificate(
            CertificateError::UnknownIssuer
                | CertificateError::BadSignature
                | CertificateError::UnsupportedSignatureAlgorithmForPublicKeyContext { .. }
        ))
    )
}

fn retry_after(value: &HeaderValue, now: SystemTime) -> Option<Duration> {
    let text = value.to_str().ok()?.trim();
    let wait = match !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit()) {
        true => Duration::from_secs(text.parse().unwrap_or(u64::MAX)),
        false => (httpdate::parse_http_date(text).ok()?.duration_since(now)).ok()?,
    };
    Some(wait.min(MAX_RETRY_AFTER))
}

/// instant-acme panics if `newNonce` is not a URL.
fn is_a_directory(body: &[u8]) -> bool {
    let json: serde_json::Value = serde_json::from_slice(body).unwrap_or_default();
    (json["newNonce"].as_str()).is_some_and(|url| url.parse::<Uri>().is_ok())
}

#[cfg(test)]
mod tests {
    use std::time::UNIX_EPOCH;

    use super::*;

    #[test]
    fn retry_after_is_seconds_or_a_date_and_at_most_a_week() {
        let now = UNIX_EPOCH + Duration::from_secs(30);
        for (text, seconds) in [
            ("120", Some(120)),
            ("Thu, 01 Jan 1970 00:01:00 GMT", Some(30)),
            ("Thu, 01 Jan 1970 00:00:10 GMT", None),
            ("Fri, 31 Dec 9999 23:59:59 GMT", Some(604_800)),
            ("99999999999999999999999", Some(604_800)),
            ("-1", None),
            ("", None),
        ] {
            let wait = retry_after(&HeaderValue::from_static(text), now);
            assert_eq!(wait.map(|wait| wait.as_secs()), seconds, "{text}");
        }
    }

    #[test]
    fn a_directory_names_a_url_for_nonces() {
        assert!(is_a_directory(br#"{"newNonce": "https://ca.test/nonce"}"#));
        for body in [
            r#"{"newNonce": "a b"}"#,
            r#"{"newNonce": 1}"#,
            "[]",
            "<html>",
        ] {
            assert!(!is_a_directory(body.as_bytes()), "{body}");
        }
    }
}
