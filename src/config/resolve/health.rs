//! A pool's health check.

use http::Method;
use http::header::HOST;

use super::context::Context;
use super::headers;
use crate::config::syntax::{Switch, file};
use crate::config::{CheckKind, Health, HttpCheck, Protocol};

pub fn health(table: &file::Health, pool: &file::Pool, cx: &mut Context) -> Option<Health> {
    Some(Health {
        kind: kind(table, pool, cx),
        http: http_check(table, cx)?,
        port: table.port.value.map(|port| port.0 as u16),
        interval: table.interval.value.as_ref()?.0,
        timeout: table.timeout.value.as_ref()?.0,
        fall: table.fall.value?.0,
        rise: table.rise.value?.0,
        all_down: table.all_down.value?,
    })
}

fn kind(table: &file::Health, pool: &file::Pool, cx: &mut Context) -> CheckKind {
    if !table.path.is_present() {
        for (key, span) in [
            ("method", &table.method.span),
            ("host", &table.host.span),
            ("headers", &table.headers.span),
            ("expect", &table.expect.span),
            ("expect_body", &table.expect_body.span),
        ] {
            if span.is_some() {
                let message = format!("`{key}` is for an HTTP check, so it needs `path`");
                cx.report.add(span.clone(), message);
            }
        }
    } else if table.expect.has_no_entries() {
        table
            .expect
            .refuse(cx.report, "`expect` is empty, so no check could pass");
    }
    let service = match (&table.grpc.value, &table.path.value) {
        (Some(Switch::On), _) => String::new(),
        (Some(Switch::With(service)), _) => service.trim().to_owned(),
        (_, None) => return CheckKind::Tcp,
        (_, Some(path)) => {
            return CheckKind::Http {
                path: path.clone(),
                host: table.host.value.as_ref().map(|host| host.0.clone()),
                expect: table
                    .expect
                    .values()
                    .flat_map(|statuses| statuses.0.clone())
                    .collect(),
            };
        }
    };
    table.path.refuse(
        cx.report,
        "a health check cannot have both `grpc` and `path`; remove one",
    );
    if pool.protocol.value == Some(Protocol::Http1) {
        table.grpc.refuse(
            cx.report,
            "a `grpc` check needs `protocol = \"http2\"` in its pool",
        );
    }
    CheckKind::Grpc { service }
}

fn http_check(table: &file::Health, cx: &mut Context) -> Option<HttpCheck> {
    let mut headers = Vec::new();
    for (name, value) in headers::named("headers", &table.headers, cx) {
        if name == HOST {
            value.refuse(
                cx.report,
                "to set the health check's `Host` header, use the setting `host`",
            );
        }
        headers.extend(value.value.clone().map(|value| (name, value)));
    }
    if table.method.value == Some(Method::HEAD) {
        let message = "the response to `HEAD` has no body, so `expect_body` could never match";
        table.expect_body.refuse(cx.report, message);
    }
    Some(HttpCheck {
        method: table.method.value.clone()?,
        headers,
        expect_body: table.expect_body.value.as_ref().map(|body| body.0.clone()),
    })
}
