//! Turns output into facts: one a line, and each the same on every run.

use serde_json::Value;

use crate::support::Message;

/// Fields and headers that must exist, but whose values differ between runs or are prose.
const VARYING: &str = "bytes_out change changes connections content-length date detail error \
    faults generation head_ms idle_seconds in_flight latency_seconds listeners loaded lookup_ns \
    memory_bytes message reload_faults request_id requests summary time total_ms uptime_seconds \
    warnings x-request-id";

fn varies(name: &str) -> bool {
    VARYING.split_whitespace().any(|varying| varying == name)
}

/// Each field as `.path = value`, but for those that are `prose` here. Of a list of objects, the
/// first stands for all.
pub fn of_json(value: &Value, prose: &[&str]) -> Vec<String> {
    let mut facts = Vec::new();
    flatten("", value, prose, &mut facts);
    facts
}

fn flatten(path: &str, value: &Value, prose: &[&str], facts: &mut Vec<String>) {
    let name = path.rsplit('.').next().unwrap_or_default();
    let is_fixed = !varies(name) && !prose.contains(&name) && !path.ends_with("latency[0].count");
    match value {
        Value::Object(fields) if !fields.is_empty() => {
            for (name, value) in fields {
                flatten(&format!("{path}.{name}"), value, prose, facts);
            }
        }
        Value::Array(items) if items.first().is_some_and(Value::is_object) => {
            flatten(&format!("{path}[0]"), &items[0], prose, facts);
        }
        Value::Number(_) if !is_fixed => facts.push(format!("{path} is a number")),
        Value::String(_) if !is_fixed => facts.push(format!("{path} is a string")),
        Value::Array(_) if !is_fixed => facts.push(format!("{path} is a list")),
        Value::Number(number) if number.is_f64() => {
            facts.push(format!("{path} = {:.6}", number.as_f64().unwrap()));
        }
        _ => facts.push(format!("{path} = {value}")),
    }
}

/// Each setting, with its default and its choices.
pub fn of_schema(path: &str, schema: &Value, facts: &mut Vec<String>) {
    for (name, setting) in schema["properties"].as_object().into_iter().flatten() {
        let path = format!("{path}.{name}");
        facts.push(match setting.get("default") {
            Some(default) if !default.is_object() => format!("{path} is {default} by default"),
            _ => path.clone(),
        });
        of_schema(&path, setting, facts);
    }
    let choices = schema["enum"].as_array().into_iter().flatten();
    facts.extend(choices.map(|choice| format!("{path} may be {choice}")));
    let forms = schema["anyOf"].as_array().into_iter().flatten();
    for form in forms.chain(schema.get("items")) {
        of_schema(path, form, facts);
    }
    if let Some(entry) = schema.get("additionalProperties") {
        of_schema(&format!("{path}.NAME"), entry, facts);
    }
}

/// Each flag, and whether it takes a value.
pub fn of_help(text: &str) -> Vec<String> {
    let lines = text.lines().map(str::trim_start);
    let flags = lines.filter(|line| line.starts_with('-'));
    let spelling = |line: &str| {
        let usage = line.split("  ").next().unwrap_or_default();
        match usage.split_once(" <") {
            Some((flag, _)) => format!("flag {flag} VALUE"),
            None => format!("flag {usage}"),
        }
    };
    flags.map(spelling).collect()
}

/// Each metric's type, and each series with its labels.
pub fn of_metrics(text: &str) -> Vec<String> {
    let fact = |line: &str| match line.strip_prefix('#') {
        Some(comment) => comment.strip_prefix(" TYPE ").map(String::from),
        None => line.rsplit_once(' ').map(|(series, _)| series.to_owned()),
    };
    text.lines().filter_map(fact).collect()
}

pub fn of_headers(receiver: &str, message: &Message) -> Vec<String> {
    let fact = |(name, value): &(String, Vec<u8>)| {
        let value = match varies(name) {
            true => "*".into(),
            false => String::from_utf8_lossy(value),
        };
        format!("{receiver} gets {name}: {value}")
    };
    message.headers.iter().map(fact).collect()
}

/// A pin's version and upstream, which its first 12 characters give, and its attributes.
pub fn without_seed(cookie: &str) -> String {
    let (name, rest) = cookie.split_once('=').expect("a cookie");
    let (value, attributes) = rest.split_once(';').expect("attributes");
    format!("{name}={}…;{attributes}", &value[..12])
}

/// The unnamed fields in their order, and then each named one.
pub fn of_text_log(line: &str) -> Vec<String> {
    let (time, rest) = line.split_once(' ').expect("a time");
    let (unnamed, named) = rest.split_at(rest.find(" host=").expect("a host"));
    let field = |field: &str| match field.split_once('=')? {
        (name, _) if varies(name) => Some(format!("{name}=*")),
        _ => Some(field.to_owned()),
    };
    let time = time.replace(|c: char| c.is_ascii_digit(), "0");
    let first = [format!("{time} {unnamed}")].into_iter();
    first.chain(named.split(' ').filter_map(field)).collect()
}
