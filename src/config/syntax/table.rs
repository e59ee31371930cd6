//! Tables with fixed keys: one declaration gives the type, its parser and its schema.

use serde_json::{Value as Json, json};
use toml::de::{DeTable, DeValue};

use super::reader::{Field, Node, Reader, Value};
use crate::config::{redact, suggest};

/// Declares tables. A key is `name: Type`, then `= required` or `= DEFAULT` in TOML, or neither.
/// Its doc comment is what editors show.
macro_rules! tables {
    ($(
        $(#[doc = $table_doc:literal])*
        struct $table:ident {
            $( $(#[doc = $doc:literal])+ $key:ident: $type:ty $(= $default:tt)?, )+
        }
    )+) => {$(
        $(#[doc = $table_doc])*
        pub struct $table {
            $( $(#[doc = $doc])+ pub $key: Field<$type>, )+
        }

        impl $table {
            pub(super) const KEYS: &[Key] = &[$(Key {
                name: $crate::config::syntax::table::unraw(stringify!($key)),
                doc: concat!($($doc),+),
                default: concat!($(stringify!($default))?),
                schema: <$type as Value>::schema,
            }),+];
        }

        impl Value for $table {
            fn read(node: &Node, reader: &mut Reader) -> Option<Self> {
                let mut table = Table::open(node, Self::KEYS, reader)?;
                Some(Self { $( $key: table.next_field(reader), )+ })
            }

            fn schema() -> Json {
                Table::schema(Self::KEYS)
            }
        }
    )+};
}
pub(super) use tables;

/// A key that is one of Rust's keywords is declared as `r#match`.
pub const fn unraw(name: &str) -> &str {
    match name.as_bytes() {
        [b'r', b'#', ..] => name.split_at(2).1,
        _ => name,
    }
}

pub struct Key {
    pub name: &'static str,
    pub doc: &'static str,
    /// TOML text, `required`, or empty.
    pub default: &'static str,
    pub schema: fn() -> Json,
}

/// A table being read, key by key in the order of their declaration.
pub struct Table<'n, 'i> {
    node: &'n Node<'i>,
    entries: &'n DeTable<'i>,
    keys: std::slice::Iter<'static, Key>,
    /// Keys that are there, but misspelt, and so not worth a second error for being absent.
    misspelt: Vec<&'static str>,
}

impl<'n, 'i> Table<'n, 'i> {
    /// Checks that `node` is a table with no keys but `keys`.
    pub fn open(node: &'n Node<'i>, keys: &'static [Key], reader: &mut Reader) -> Option<Self> {
        let names = || keys.iter().map(|key| key.name);
        let holds_secrets = || names().any(redact::is_sensitive);
        let Some(entries) = node.get_ref().as_table() else {
            if holds_secrets() && node.get_ref().is_str() {
                reader.report.hide(node.span());
            }
            return reader.mismatch(
                node,
                &format!("a table with settings such as `{}`", keys[0].name),
            );
        };
        let mut misspelt = Vec::new();
        for (key, value) in entries {
            let name: &str = key.get_ref();
            if names().any(|known| known == name) {
                continue;
            }
            // Suggestions are the slow part, and by now nobody would see them.
            let meant = (!reader.report.is_full())
                .then(|| suggest::key(name, names()))
                .flatten();
            if meant.map_or_else(holds_secrets, redact::is_sensitive) {
                reader.report.hide(value.span());
            }
            let advice = match meant {
                Some(meant) => format!("did you mean `{meant}`?"),
                None => (reader.home_of)(name)
                    .unwrap_or_else(|| format!("expected {}", suggest::one_of(names()))),
            };
            reader.report.add(
                key.span(),
                format_args!("unknown setting `{name}`; {advice}"),
            );
            misspelt.extend(meant.filter(|meant| !misspelt.contains(meant)));
        }
        Some(Self {
            node,
            entries,
            keys: keys.iter(),
            misspelt,
        })
    }

    pub fn next_field<T: Value>(&mut self, reader: &mut Reader) -> Field<T> {
        let key = self
            .keys
            .next()
            .expect("`tables!` reads as many fields as it declares keys");
        let outer = std::mem::replace(&mut reader.key, key.name);
        let field = match (self.entries.get(key.name), key.default) {
            (Some(node), _) => reader.field(node),
            (None, _) if self.misspelt.contains(&key.name) => Field {
                misspelt: true,
                ..Field::absent(None)
            },
            (None, "") => Field::absent(None),
            (None, "required") if reader.partial => Field::absent(None),
            (None, "required") => {
                let message = match outer {
                    "" => format!(
                        "the file has no `{}`; it needs a listener and a pool",
                        key.name
                    ),
                    _ => format!("`{outer}`: the setting `{}` is required", key.name),
                };
                reader.report.add(self.node.span(), message);
                Field::absent(None)
            }
            (None, default) => {
                let node = DeValue::parse(default).expect("a declared default is TOML");
                Field::absent(T::read(&node, reader))
            }
        };
        reader.key = outer;
        field
    }

    pub fn schema(keys: &[Key]) -> Json {
        let mut schema = json!({"type": "object", "additionalProperties": false});
        for key in keys {
            let mut property = (key.schema)();
            property["description"] = json!(key.doc.trim());
            // The defaults are all written in what TOML and JSON have in common.
            if let Ok(default) = serde_json::from_str::<Json>(key.default) {
                property["default"] = default;
            }
            schema["properties"][key.name] = property;
        }
        let required = keys.iter().filter(|key| key.default == "required");
        schema["required"] = required.map(|key| key.name).collect();
        schema
    }
}
