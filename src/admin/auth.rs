//! Who may see the status, locate a key and reload.

use std::net::IpAddr;

use aws_lc_rs::digest::{SHA256, digest};
use http::header::{AUTHORIZATION, HOST, ORIGIN};
use http::uri::Authority;
use http::{HeaderMap, StatusCode};
use subtle::ConstantTimeEq;

use super::response::ApiError;
use crate::config::Secret;

/// With a token, its bearer. Without, a program on this machine or the status page itself.
pub fn check(token: Option<&Secret>, client: IpAddr, headers: &HeaderMap) -> Result<(), ApiError> {
    match token {
        Some(token) => {
            check_bearer(token, headers).map_err(|why| ApiError::new(StatusCode::UNAUTHORIZED, why))
        }
        None => check_local(client, headers).map_err(|why| {
            let error = format!("{why}; set `token` in [admin] to allow access from elsewhere");
            ApiError::new(StatusCode::FORBIDDEN, error)
        }),
    }
}

fn check_bearer(token: &Secret, headers: &HeaderMap) -> Result<(), &'static str> {
    let given = (headers.get(AUTHORIZATION))
        .and_then(|value| value.to_str().ok()?.split_once(' '))
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
    let (_, given) = given.ok_or("the admin token is needed, as `Authorization: Bearer TOKEN`")?;
    // Digests are of one length, so the comparison does not give the token's away.
    let [given, token] =
        [given.trim(), token.expose()].map(|text| digest(&SHA256, text.as_bytes()));
    match given.as_ref().ct_eq(token.as_ref()).into() {
        true => Ok(()),
        false => Err("the admin token is wrong"),
    }
}

fn check_local(client: IpAddr, headers: &HeaderMap) -> Result<(), &'static str> {
    if !client.to_canonical().is_loopback() {
        return Err("only clients on loopback are allowed");
    }
    // A proxy on this machine, perhaps this one, makes anyone look like a client on loopback.
    if headers.contains_key("x-forwarded-for") || headers.contains_key("forwarded") {
        return Err("the request came through a proxy");
    }
    let all = |name, test: &dyn Fn(&str) -> bool| {
        let mut values = headers.get_all(name).iter();
        values.all(|value| value.to_str().is_ok_and(test))
    };
    if !all(HOST.as_str(), &cannot_be_rebound) {
        return Err("Host must be `localhost` or an IP address");
    }
    let host = headers.get(HOST).and_then(|host| host.to_str().ok());
    let ours = |origin: &str| {
        let pair = origin.strip_prefix("http://").zip(host);
        pair.is_some_and(|(origin, host)| origin.eq_ignore_ascii_case(host))
    };
    let unprompted = |site: &str| matches!(site, "same-origin" | "none");
    if !all(ORIGIN.as_str(), &ours) || !all("sec-fetch-site", &unprompted) {
        return Err("requests from another site's page are not allowed");
    }
    Ok(())
}

/// Any other name may be a site's own, pointed at loopback so that its page counts as ours.
fn cannot_be_rebound(host: &str) -> bool {
    host.parse::<Authority>().is_ok_and(|authority| {
        let name = authority.host().trim_matches(['[', ']']);
        name.eq_ignore_ascii_case("localhost") || name.parse::<IpAddr>().is_ok()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    type Headers<'a> = &'a [(&'static str, &'a str)];

    fn status(token: &str, client: &str, pairs: Headers) -> u16 {
        let mut headers = HeaderMap::new();
        for (name, value) in pairs {
            headers.append(*name, value.parse().unwrap());
        }
        let token = Secret::new(token.to_owned());
        let outcome = check(token.as_ref(), client.parse().unwrap(), &headers);
        outcome.map_or_else(|error| error.status.as_u16(), |()| 200)
    }

    #[test]
    fn without_a_token_the_client_must_be_loopback() {
        for client in ["127.0.0.1", "127.8.8.8", "::1", "::ffff:127.0.0.1"] {
            assert_eq!(status("", client, &[]), 200, "{client}");
        }
        for client in ["192.0.2.1", "::ffff:192.0.2.1", "2001:db8::1"] {
            assert_eq!(
                status("", client, &[("host", "localhost")]),
                403,
                "{client}"
            );
        }
    }

    #[test]
    fn without_a_token_the_host_must_be_nobody_else_s_name() {
        let with = |host| status("", "::1", &[("host", host)]);
        for host in ["localhost", "LOCALHOST:1", "127.0.0.1:9901", "[::1]:9901"] {
            assert_eq!(with(host), 200, "{host}");
        }
        for host in ["", "a.test", "localhost.a.test", "127.0.0.1.a.test:80"] {
            assert_eq!(with(host), 403, "{host}");
        }
    }

    #[test]
    fn without_a_token_no_other_page_or_proxy_may_ask() {
        let with = |header| status("", "::1", &[("host", "localhost:9901"), header]);
        assert_eq!(with(("origin", "http://localhost:9901")), 200);
        assert_eq!(with(("sec-fetch-site", "same-origin")), 200);
        assert_eq!(with(("sec-fetch-site", "none")), 200);
        for header in [
            ("origin", "http://localhost:8080"),
            ("origin", "http://a.test"),
            ("origin", "null"),
            ("sec-fetch-site", "same-site"),
            ("sec-fetch-site", "cross-site"),
            ("host", "a.test"),
            ("x-forwarded-for", "127.0.0.1"),
            ("forwarded", "for=127.0.0.1"),
        ] {
            assert_eq!(with(header), 403, "{header:?}");
        }
    }

    #[test]
    fn with_a_token_only_the_token_counts() {
        let with = |given| {
            let pairs = [("host", "a.test"), ("authorization", given)];
            status("s3cret", "192.0.2.1", &pairs)
        };
        assert_eq!([with("Bearer s3cret"), with("bearer  s3cret")], [200; 2]);
        for given in [
            "Bearer s3cre",
            "Bearer s3cret2",
            "Basic s3cret",
            "s3cret",
            "Bearer ",
        ] {
            assert_eq!(with(given), 401, "{given}");
        }
        assert_eq!(status("s3cret", "127.0.0.1", &[]), 401);
    }
}
