//! "Did you mean" for the file's keys.

pub use crate::value::suggest::{closest, one_of};

/// Like [`closest`], but also knows what other proxies call our keys.
pub fn key<'a>(word: &str, keys: impl Iterator<Item = &'a str> + Clone) -> Option<&'a str> {
    let synonyms = SYNONYMS
        .iter()
        .filter(|(synonym, _)| word.eq_ignore_ascii_case(synonym));
    let mut meant = synonyms.filter_map(|(_, meant)| keys.clone().find(|key| key == meant));
    meant.next().or_else(|| closest(word, keys.clone()))
}

/// What to add to the message about an unknown name.
pub fn advice(name: &str, names: &[&str]) -> String {
    match closest(name, names.iter().copied()) {
        Some(meant) => format!("; did you mean `{meant}`?"),
        None if (1..=10).contains(&names.len()) => {
            format!("; expected {}", one_of(names.iter().copied()))
        }
        None => String::new(),
    }
}

const SYNONYMS: [(&str, &str); 12] = [
    ("backends", "upstreams"),
    ("servers", "upstreams"),
    ("nodes", "upstreams"),
    ("bind", "address"),
    ("listen", "address"),
    ("url", "address"),
    ("hash", "key"),
    ("virtual_nodes", "vnodes"),
    ("sticky", "pin"),
    ("tls", "certificates"),
    ("ssl", "certificates"),
    ("threads", "workers"),
];
