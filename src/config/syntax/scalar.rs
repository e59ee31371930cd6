//! Values of one word: numbers, flags, choices, and strings with a grammar of their own.

use std::ops::RangeInclusive;
use std::path::PathBuf;

use serde_json::{Value as Json, json};

use super::reader::{Node, Reader, Value};
use crate::config::env::is_variable_name;
use crate::config::{
    AccessFormat, AllDown, Keyless, LogFormat, Protocol, SameSite, Secret, suggest,
};
use crate::placement::{Algorithm, slots};

/// A value that is parsed from a string.
pub trait Text: Sized {
    /// Completes "expected …".
    const EXPECTED: &str;
    /// What editors offer.
    const EXAMPLES: &[&str] = &[];
    /// Whether a bare number goes to `parse` as well.
    const NUMERIC: bool = false;

    /// The error does not quote `text`, which may have come from a variable that holds a secret.
    fn parse(text: &str) -> Result<Self, String>;
}

impl<T: Text> Value for T {
    fn read(node: &Node, reader: &mut Reader) -> Option<Self> {
        let is_number = node.get_ref().is_integer() || node.get_ref().is_float();
        let text = match T::NUMERIC && is_number {
            true => reader.scalar(node, T::EXPECTED)?,
            false => reader.string(node, T::EXPECTED)?,
        };
        reader.check(node, T::parse(&text))
    }

    fn schema() -> Json {
        let types = if T::NUMERIC {
            json!(["string", "number"])
        } else {
            json!("string")
        };
        match T::EXAMPLES {
            [] => json!({"type": types}),
            examples => json!({"type": types, "examples": examples}),
        }
    }
}

/// A whole number from `MIN` to `MAX`.
#[derive(Clone, Copy)]
pub struct Int<const MIN: u32, const MAX: u32>(pub u32);

/// A place on Cassandra's ring. `nodetool` prints them, so they come as strings too.
pub struct Token(pub i64);

/// `load_bound`: a multiple of the mean load.
pub struct Factor(pub f64);

/// A share of a whole, from 0 to 1.
pub struct Fraction(pub f64);

/// A file's name, still relative to the config's folder.
pub struct FileName(pub PathBuf);

/// A short name that is safe in a command, a key or a log line.
pub struct Word(pub String);

pub struct SlotRanges(pub Vec<RangeInclusive<u16>>);

impl<const MIN: u32, const MAX: u32> Value for Int<MIN, MAX> {
    fn read(node: &Node, reader: &mut Reader) -> Option<Self> {
        match reader.scalar(node, "a whole number")?.trim().parse() {
            Ok(number) if (MIN..=MAX).contains(&number) => Some(Self(number)),
            _ => reader.error(
                node,
                format_args!("expected a whole number from {MIN} to {MAX}"),
            ),
        }
    }

    fn schema() -> Json {
        or_string(
            json!({"type": "integer", "minimum": MIN, "maximum": MAX}),
            "\\+?[0-9]+",
        )
    }
}

impl Value for bool {
    fn read(node: &Node, reader: &mut Reader) -> Option<Self> {
        let text = reader.scalar(node, "`true` or `false`")?;
        let flag = text.trim().to_ascii_lowercase().parse();
        reader.check(node, flag.map_err(|_| "expected `true` or `false`".into()))
    }

    fn schema() -> Json {
        or_string(json!({"type": "boolean"}), &any_case(["true", "false"]))
    }
}

impl Value for Secret {
    fn read(node: &Node, reader: &mut Reader) -> Option<Self> {
        // Taken literally, this would be a secret that anyone can guess.
        let bare = node
            .get_ref()
            .as_str()
            .and_then(|text| text.strip_prefix('$'));
        if bare.is_some_and(|name| is_variable_name(name) && !name.contains(char::is_lowercase)) {
            return reader.error(
                node,
                "write `${NAME}` for a variable, or `$$` for a dollar sign",
            );
        }
        // A secret that came from a file often ends in a newline.
        let secret = Secret::new(reader.string(node, "a string")?.trim().to_owned());
        secret.or_else(|| reader.error(node, "must not be empty"))
    }

    fn schema() -> Json {
        json!({"type": "string", "minLength": 1})
    }
}

impl Text for String {
    const EXPECTED: &str = "a string";

    fn parse(text: &str) -> Result<Self, String> {
        Ok(text.to_owned())
    }
}

impl Text for Word {
    const EXPECTED: &str = "a name of up to 255 ASCII characters, with no spaces or braces";

    fn parse(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let is_plain = |b: u8| b.is_ascii_graphic() && !matches!(b, b'{' | b'}');
        match (1..=255).contains(&text.len()) && text.bytes().all(is_plain) {
            true => Ok(Self(text.to_owned())),
            false => Err(format!("expected {}", Self::EXPECTED)),
        }
    }
}

impl Text for Token {
    const EXPECTED: &str = "a signed 64-bit whole number";
    const NUMERIC: bool = true;

    fn parse(text: &str) -> Result<Self, String> {
        text.trim()
            .parse()
            .map(Self)
            .map_err(|_| format!("expected {}", Self::EXPECTED))
    }
}

impl Text for Factor {
    const EXPECTED: &str = "a multiple of the mean load from 1 to 100, such as 1.25";
    const NUMERIC: bool = true;

    fn parse(text: &str) -> Result<Self, String> {
        match text.trim().parse() {
            Ok(factor @ 1.0..=100.0) => Ok(Self(factor)),
            _ => Err(format!("expected {}", Self::EXPECTED)),
        }
    }
}

impl Text for Fraction {
    const EXPECTED: &str = "a share from 0 to 1, such as 0.01 or \"1%\"";
    const NUMERIC: bool = true;

    fn parse(text: &str) -> Result<Self, String> {
        let share = match text.trim().strip_suffix('%') {
            Some(percent) => percent.trim().parse().map(|percent: f64| percent / 100.0),
            None => text.trim().parse(),
        };
        match share {
            Ok(share @ 0.0..=1.0) => Ok(Self(share)),
            _ => Err(format!("expected {}", Self::EXPECTED)),
        }
    }
}

impl Text for FileName {
    const EXPECTED: &str = "the name of a file";

    fn parse(text: &str) -> Result<Self, String> {
        // The second is how `-----BEGIN` starts in base64, as Kubernetes stores it.
        if text.contains("-----BEGIN") || text.starts_with("LS0tLS1CRUdJT") {
            Err("expected the name of a PEM file, not its content".into())
        } else if text.trim().is_empty() || text.contains(char::is_control) {
            Err(format!("expected {}", Self::EXPECTED))
        } else {
            Ok(Self(text.trim().into()))
        }
    }
}

impl Text for SlotRanges {
    const EXPECTED: &str = "slots such as \"0-5460,9000\"";
    const NUMERIC: bool = true;

    fn parse(text: &str) -> Result<Self, String> {
        slots::parse(text).map(Self)
    }
}

/// Makes a [`Value`] of a type with a fixed set of names.
macro_rules! choices {
    ($($type:ty => $choices:expr;)+) => {$(
        impl Value for $type {
            fn read(node: &Node, reader: &mut Reader) -> Option<Self> {
                choose(&$choices, node, reader)
            }

            fn schema() -> Json {
                let names = $choices.map(|(name, _)| name);
                or_string(json!({"enum": names}), &any_case(names))
            }
        }
    )+};
}

choices! {
    AccessFormat => [("text", Self::Text), ("json", Self::Json), ("combined", Self::Combined)];
    Algorithm => Algorithm::ALL.map(|algorithm| (algorithm.name(), algorithm));
    AllDown => [("try", Self::Try), ("reject", Self::Reject)];
    Keyless => [("balance", Self::Balance), ("reject", Self::Reject)];
    LogFormat => [("text", Self::Text), ("json", Self::Json)];
    Protocol => [("http1", Self::Http1), ("http2", Self::Http2)];
    SameSite => [("lax", Self::Lax), ("strict", Self::Strict), ("none", Self::None)];
    tracing::Level => [
        ("error", Self::ERROR),
        ("warn", Self::WARN),
        ("info", Self::INFO),
        ("debug", Self::DEBUG),
        ("trace", Self::TRACE),
    ];
}

fn choose<T: Copy>(choices: &[(&str, T)], node: &Node, reader: &mut Reader) -> Option<T> {
    let names = || choices.iter().map(|&(name, _)| name);
    let text = reader.string(node, &suggest::one_of(names()))?;
    let text = text.trim();
    if let Some(&(_, choice)) = choices
        .iter()
        .find(|(name, _)| name.eq_ignore_ascii_case(text))
    {
        return Some(choice);
    }
    let advice = match suggest::closest(text, names()) {
        Some(meant) => format!("did you mean `{meant}`?"),
        None => format!("expected {}", suggest::one_of(names())),
    };
    reader.error(node, format_args!("unknown value; {advice}"))
}

/// `plain`, or a string that matches `pattern` or holds a variable.
fn or_string(plain: Json, pattern: &str) -> Json {
    let pattern = format!("^\\s*({pattern})\\s*$|\\$\\{{");
    json!({"anyOf": [plain, {"type": "string", "pattern": pattern}]})
}

/// JSON Schema's patterns have no flag for ignoring case.
fn any_case<'a>(words: impl IntoIterator<Item = &'a str>) -> String {
    let letter = |c: char| match c.is_ascii_lowercase() {
        true => format!("[{c}{}]", c.to_ascii_uppercase()),
        false => c.to_string(),
    };
    let words = words
        .into_iter()
        .map(|word| word.chars().map(letter).collect());
    words.collect::<Vec<String>>().join("|")
}
