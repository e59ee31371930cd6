//! `GET /`: the status page, as one document that holds no data and may load nothing.

use std::sync::LazyLock;

use aws_lc_rs::digest::{SHA256, digest};
use base64::prelude::{BASE64_STANDARD, Engine};
use http::StatusCode;
use http::header::CONTENT_SECURITY_POLICY;

use super::response::{self, Response};

const STYLE: &str = include_str!("style.css");
const SCRIPT: &str = concat!(
    include_str!("util.js"),
    include_str!("problems.js"),
    include_str!("ring.js"),
    include_str!("traffic.js"),
    include_str!("upstreams.js"),
    include_str!("pool.js"),
    include_str!("main.js"),
);

static PAGE: LazyLock<String> = LazyLock::new(|| {
    include_str!("index.html")
        .replacen("/* style */", STYLE, 1)
        .replacen("/* script */", SCRIPT, 1)
});

static POLICY: LazyLock<String> = LazyLock::new(|| {
    // A browser hashes what it parsed, in which a checkout's CRLF has become LF.
    let hash = |text: &str| digest(&SHA256, text.replace("\r\n", "\n").as_bytes());
    let [style, script] = [STYLE, SCRIPT].map(|text| BASE64_STANDARD.encode(hash(text)));
    format!(
        "default-src 'none'; style-src 'sha256-{style}'; script-src 'sha256-{script}'; \
         connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; \
         frame-ancestors 'none'"
    )
});

pub fn response() -> Response {
    let page = response::new(StatusCode::OK, "text/html; charset=utf-8", PAGE.as_str());
    response::with_header(page, CONTENT_SECURITY_POLICY, POLICY.as_str())
}
