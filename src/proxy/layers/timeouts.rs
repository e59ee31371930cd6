//! A route's own timeouts, and a gRPC call's deadline, which outrank the pool's.

use std::time::Duration;

use http::header::CONTENT_TYPE;

use crate::config::NO_TIMEOUT;
use crate::proxy::head::Head;
use crate::proxy::headers::HeaderKind;
use crate::proxy::response::Response;
use crate::proxy::stages::{Outgoing, OutgoingService};

/// Lets the client or the upstream report the deadline in gRPC's own terms first.
const GRACE: Duration = Duration::from_millis(250);

pub struct Timeouts<S>(pub S);

impl<S: OutgoingService> OutgoingService for Timeouts<S> {
    async fn call(&self, outgoing: &mut Outgoing<'_>) -> Box<Response> {
        let (route, settings) = (outgoing.route, &mut outgoing.settings);
        settings.connect_timeout = route.connect_timeout.unwrap_or(settings.connect_timeout);
        settings.response_timeout = route.response_timeout.unwrap_or(settings.response_timeout);
        settings.stream_timeout = route.stream_timeout.unwrap_or(settings.stream_timeout);
        if outgoing.request.head.kinds.has(HeaderKind::GrpcTimeout)
            && let Some(timeout) = grpc_timeout(&outgoing.request.head)
        {
            settings.response_timeout = timeout + GRACE;
            settings.stream_timeout = settings.stream_timeout.max(timeout + GRACE);
        }
        self.0.call(outgoing).await
    }
}

fn grpc_timeout(head: &Head) -> Option<Duration> {
    let content_type = head.headers.get(CONTENT_TYPE)?.as_bytes();
    let text = head.headers.get("grpc-timeout")?.to_str().ok()?;
    parse(text).filter(|_| content_type.starts_with(b"application/grpc"))
}

/// Up to eight digits, and a unit.
fn parse(text: &str) -> Option<Duration> {
    let (digits, unit) = text.split_at_checked(text.len().checked_sub(1)?)?;
    if digits.len() > 8 || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let unit = match unit {
        "H" => Duration::from_hours,
        "M" => Duration::from_mins,
        "S" => Duration::from_secs,
        "m" => Duration::from_millis,
        "u" => Duration::from_micros,
        "n" => Duration::from_nanos,
        _ => return None,
    };
    Some(unit(digits.parse().ok()?).min(NO_TIMEOUT))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_timeout_is_digits_and_a_unit() {
        for (text, millis) in [
            ("2H", 7_200_000),
            ("1M", 60_000),
            ("3S", 3000),
            ("5m", 5),
            ("7000u", 7),
            ("99999999n", 99),
        ] {
            assert_eq!(parse(text).map(|timeout| timeout.as_millis()), Some(millis));
        }
        assert_eq!(parse("99999999H"), Some(NO_TIMEOUT));
        for text in ["", "S", "1", "1s", "+1S", "-1S", "123456789S", "1é"] {
            assert_eq!(parse(text), None, "{text}");
        }
    }
}
