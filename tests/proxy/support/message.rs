//! A request or a response as it arrived.

use std::fmt;

#[derive(Clone, Default)]
pub struct Message {
    /// The request line or status line.
    pub line: String,
    /// Fields in order, with names spelt as they were sent.
    pub headers: Vec<(String, Vec<u8>)>,
    /// The body, without chunk framing.
    pub body: Vec<u8>,
    pub trailers: Vec<(String, Vec<u8>)>,
}

impl Message {
    #[track_caller]
    pub fn status(&self) -> u16 {
        let status = self.word(1).parse();
        status.unwrap_or_else(|_| panic!("not a status line: {:?}", self.line))
    }

    pub fn target(&self) -> &str {
        self.word(1)
    }

    /// The value of a field that must not repeat.
    #[track_caller]
    pub fn header(&self, name: &str) -> Option<&str> {
        let values = self.all(name);
        assert!(values.len() <= 1, "{name} repeats in {self:?}");
        values.first().copied()
    }

    /// Every value of a field, in order.
    pub fn all(&self, name: &str) -> Vec<&str> {
        values(&self.headers, name).collect()
    }

    pub fn trailer(&self, name: &str) -> Option<&str> {
        values(&self.trailers, name).next()
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|e| panic!("{e} in {self:?}"))
    }

    /// The name of the [`Echo`](super::Echo) that answered.
    #[track_caller]
    pub fn upstream(&self) -> &str {
        let name = self.header("served-by");
        name.unwrap_or_else(|| panic!("no upstream answered: {self:?}"))
    }

    fn word(&self, index: usize) -> &str {
        self.line.split(' ').nth(index).unwrap_or_default()
    }
}

impl fmt::Debug for Message {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let short = |bytes: &[u8]| bytes[..bytes.len().min(300)].escape_ascii().to_string();
        writeln!(f, "{}", short(self.line.as_bytes()))?;
        for (name, value) in &self.headers {
            writeln!(f, "{name}: {}", short(value))?;
        }
        writeln!(f, "[{} bytes] {}", self.body.len(), short(&self.body))?;
        for (name, value) in &self.trailers {
            writeln!(f, "{name}: {}", short(value))?;
        }
        Ok(())
    }
}

fn values<'a>(fields: &'a [(String, Vec<u8>)], name: &str) -> impl Iterator<Item = &'a str> {
    fields
        .iter()
        .filter(move |(n, _)| n.eq_ignore_ascii_case(name))
        .map(|(_, value)| std::str::from_utf8(value).unwrap_or("(not UTF-8)"))
}
