//! `POST /upgrade`.

use std::time::Duration;

use http::StatusCode;
use serde::{Deserialize, Serialize};

use super::response::{self, ApiError, Response};
use crate::control::{Handle, upgrade};

const LONGEST_TIMEOUT: Duration = Duration::from_secs(120);

/// The body, which may be left out.
#[derive(Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct UpgradeRequest {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timeout_seconds: Option<f64>,
}

#[derive(Serialize, Deserialize)]
pub struct UpgradeResponse {
    pub pid: u32,
    pub version: String,
    pub old_pid: u32,
    pub old_version: String,
}

impl UpgradeRequest {
    pub fn timeout(&self) -> Result<Duration, &'static str> {
        let Some(seconds) = self.timeout_seconds else {
            return Ok(upgrade::DEFAULT_TIMEOUT);
        };
        (Duration::try_from_secs_f64(seconds).ok())
            .filter(|timeout| !timeout.is_zero() && *timeout <= LONGEST_TIMEOUT)
            .ok_or("the timeout must be above zero, and at most 2 minutes")
    }
}

pub(super) async fn response(handle: &Handle, body: &[u8]) -> Result<Response, ApiError> {
    let request = match body.trim_ascii() {
        b"" => UpgradeRequest::default(),
        body => serde_json::from_slice(body)
            .map_err(|error| ApiError::bad_request(format!("cannot read the body: {error}")))?,
    };
    let timeout = request.timeout().map_err(ApiError::bad_request)?;
    let new = handle.upgrade(timeout).await.map_err(|cause| {
        let message = "upgrade failed; the old process still serves";
        let mut error = ApiError::new(StatusCode::CONFLICT, message);
        error.body.faults = cause.0;
        error
    })?;
    let upgraded = UpgradeResponse {
        pid: new.pid,
        version: new.version,
        old_pid: new.old_pid,
        old_version: env!("CARGO_PKG_VERSION").into(),
    };
    Ok(response::json(StatusCode::OK, &upgraded))
}
