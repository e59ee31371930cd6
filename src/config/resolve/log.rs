//! The `[log]` table.

use super::context::{Context, all};
use crate::config::syntax::file;
use crate::config::{AccessFormat, AccessLog, Log, LogFormat};
use crate::value::Value;

/// What an access log line has already, or is kept for it.
const OWN_FIELDS: &str = "time client method target protocol status host bytes_in bytes_out head_ms \
    total_ms pool upstream attempts key_source key_digest session request_id trace_id error";

pub fn log(table: file::Log, cx: &mut Context) -> Option<Log> {
    let fields = fields(&table, cx);
    if table.access.value == Some(AccessLog::Off) {
        let message = "this has no effect, since `access` is off";
        table.access_format.warn(cx.report, message);
        table.fields.warn(cx.report, message);
    }
    let access = match table.access.value? {
        AccessLog::File(name) => AccessLog::File(cx.folder.join(name)),
        stream => stream,
    };
    let format = table.format.value?;
    Some(Log {
        level: table.level.value?,
        format,
        access,
        access_format: table.access_format.value.unwrap_or(match format {
            LogFormat::Text => AccessFormat::Text,
            LogFormat::Json => AccessFormat::Json,
        }),
        fields: fields?,
    })
}

fn fields(table: &file::Log, cx: &mut Context) -> Option<Vec<(String, Value)>> {
    all(table.fields.value.as_ref()?.0.iter().map(|(name, value)| {
        let (span, name) = (name.span(), name.get_ref());
        let is_plain = |b: u8| b.is_ascii_alphanumeric() || b"_-.".contains(&b);
        if !(1..=64).contains(&name.len()) || !name.bytes().all(is_plain) {
            let message =
                "a log field's name must be 1 to 64 ASCII letters, digits, `_`, `-` and `.`";
            cx.report.add(span, message);
        } else if OWN_FIELDS.split(' ').any(|own| own == name) {
            let message =
                format!("the access log already has a field named `{name}`; choose another name");
            cx.report.add(span, message);
        }
        let value = value.value.clone()?;
        cx.note_uses(value.sources());
        Some((name.clone(), value))
    }))
}
