//! The value language as the file writes it: a source, or a table.

use serde_json::{Value as Json, json};

use super::foreign;
use super::reader::{Field, Node, Reader, Value};
use super::scalar::Text;
use super::table::{Key, Table, tables};
use crate::value::{
    self, FieldPath, Input, Pattern, ResponseSource, ResponseValue, Source, Template, Transform,
};

/// In the whole file. Each takes time to compile, and memory in every worker.
pub const MAX_PATTERNS: usize = 1000;

tables! {
    struct ValueTable {
        /// The source to read.
        from: Source,
        /// Instead of from: text with sources in braces, such as "{host}/{header:X-Tenant}".
        template: Templated<Template>,
        /// A regex. The value is its first capture group, or else its whole match.
        r#match: Pattern,
        /// Read the value as a JSON Web Token, and take this claim. It is not verified.
        jwt: FieldPath,
    }

    struct LearnTable {
        /// Where in the response to read: cookie:NAME, header:NAME, json:PATH or body.
        from: ResponseSource = required,
        /// A regex. The value is its first capture group, or else its whole match.
        r#match: BodyPattern,
        /// Read the value as a JSON Web Token, and take this claim. It is not verified.
        jwt: FieldPath,
    }
}

/// A regex in which `.` stops at the end of a line.
pub struct BodyPattern(pub Pattern);

/// Text with sources in braces.
pub struct Templated<T>(pub T);

impl<T: Value> Value for Templated<T> {
    fn read(node: &Node, reader: &mut Reader) -> Option<Self> {
        foreign::check_template(node, reader);
        T::read(node, reader).map(Self)
    }

    fn schema() -> Json {
        T::schema()
    }
}

/// A string, which is taken as it is, or a table, which is a value of the request.
pub enum Computable<T> {
    Literal(T),
    Computed(value::Value),
}

impl<T: Value> Value for Computable<T> {
    fn read(node: &Node, reader: &mut Reader) -> Option<Self> {
        match node.get_ref().is_table() {
            true => <value::Value as Value>::read(node, reader).map(Self::Computed),
            false => {
                foreign::check_literal(node, reader);
                T::read(node, reader).map(Self::Literal)
            }
        }
    }

    fn schema() -> Json {
        json!({"anyOf": [T::schema(), ValueTable::schema()]})
    }
}

impl Value for value::Value {
    fn read(node: &Node, reader: &mut Reader) -> Option<Self> {
        if !node.get_ref().is_table() {
            return <Source as Value>::read(node, reader).map(Self::Source);
        }
        let table = ValueTable::read(node, reader)?;
        let input = match (table.from.is_present(), table.template.is_present()) {
            (true, false) => Input::Source(table.from.value?),
            (false, true) => Input::Template(table.template.value?.0),
            _ => return reader.error(node, "the table must have either `from` or `template`"),
        };
        let transform = Transform {
            pattern: valid(table.r#match)?,
            claim: valid(table.jwt)?,
        };
        Some(Self::new(input, transform))
    }

    fn schema() -> Json {
        json!({"anyOf": [Source::schema(), ValueTable::schema()]})
    }
}

impl Value for ResponseValue {
    fn read(node: &Node, reader: &mut Reader) -> Option<Self> {
        let (source, transform) = if node.get_ref().is_table() {
            let table = LearnTable::read(node, reader)?;
            let pattern = valid(table.r#match)?.map(|pattern| pattern.0);
            (
                table.from.value?,
                Transform {
                    pattern,
                    claim: valid(table.jwt)?,
                },
            )
        } else {
            (ResponseSource::read(node, reader)?, Transform::default())
        };
        reader.check(node, Self::new(source, transform))
    }

    fn schema() -> Json {
        json!({"anyOf": [ResponseSource::schema(), LearnTable::schema()]})
    }
}

impl Value for Pattern {
    fn read(node: &Node, reader: &mut Reader) -> Option<Self> {
        pattern(node, reader, Self::for_value)
    }

    fn schema() -> Json {
        json!({"type": "string"})
    }
}

impl Value for BodyPattern {
    fn read(node: &Node, reader: &mut Reader) -> Option<Self> {
        pattern(node, reader, Pattern::for_body).map(Self)
    }

    fn schema() -> Json {
        Pattern::schema()
    }
}

impl Text for Source {
    const EXPECTED: &str = "a key source such as \"header:Session-ID\"";
    const EXAMPLES: &[&str] = &[
        "header:Session-ID",
        "cookie:session",
        "query:user",
        "ip",
        "path",
        "path:2",
        "uri",
        "host",
        "jwt:sub",
        "json:user.id",
        "form:user",
        "chat",
        "network:24,64",
        "method",
        "scheme",
        "port",
        "request_id",
        "cert:subject",
    ];

    fn parse(text: &str) -> Result<Self, String> {
        text.parse().map_err(|error| match foreign::source(text) {
            Some(source) => format!("this is another proxy's variable; write `{source}`"),
            None => error,
        })
    }
}

impl Text for ResponseSource {
    const EXPECTED: &str = "a place in the response such as \"json:id\"";
    const EXAMPLES: &[&str] = &["cookie:session", "header:Location", "json:id", "body"];

    fn parse(text: &str) -> Result<Self, String> {
        text.parse()
    }
}

impl Text for Template {
    const EXPECTED: &str = "a template such as \"{host}/{header:X-Tenant}\"";

    fn parse(text: &str) -> Result<Self, String> {
        text.parse()
    }
}

impl Text for FieldPath {
    const EXPECTED: &str = "the name of a claim, such as \"sub\"";

    fn parse(text: &str) -> Result<Self, String> {
        text.parse()
    }
}

fn pattern(
    node: &Node,
    reader: &mut Reader,
    compile: fn(&str) -> Result<Pattern, String>,
) -> Option<Pattern> {
    let text = reader.string(node, "a regex, best written in 'single quotes'")?;
    reader.patterns += 1;
    if reader.patterns > MAX_PATTERNS {
        return reader.error(node, too_many_patterns());
    }
    reader.check(node, compile(&text))
}

pub fn too_many_patterns() -> String {
    format!("the file has more than the limit of {MAX_PATTERNS} regexes")
}

/// The value of a key that may be left out; `None` if it is there and invalid.
fn valid<T>(field: Field<T>) -> Option<Option<T>> {
    (field.value.is_some() || !field.is_present()).then_some(field.value)
}
