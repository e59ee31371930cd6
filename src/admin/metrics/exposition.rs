//! Prometheus's text format.
//!
//! A client library would want to own the counters, and ours belong to the workers.

use std::fmt::{Display, Write};

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

pub type Labels<'a> = &'a [(&'static str, &'a str)];

#[derive(Default)]
pub struct Exposition(String);

/// The samples of one metric, which the format wants together.
pub struct Family<'a> {
    out: &'a mut String,
    name: &'static str,
}

// Writing to a `String` cannot fail.
impl Exposition {
    /// Begins a metric: a counter if its name ends in `_total`, and otherwise a gauge.
    pub fn metric(&mut self, name: &'static str, help: &str) -> Family<'_> {
        let counts = name.ends_with("_total");
        self.typed(if counts { "counter" } else { "gauge" }, name, help)
    }

    pub fn typed(&mut self, kind: &str, name: &'static str, help: &str) -> Family<'_> {
        let out = &mut self.0;
        let _ = writeln!(out, "# HELP {name} {help}\n# TYPE {name} {kind}");
        Family { out, name }
    }

    pub fn finish(self) -> String {
        self.0
    }
}

impl Family<'_> {
    pub fn sample(&mut self, labels: Labels, value: impl Display) {
        self.part("", labels, value);
    }

    /// A sample whose name has a suffix, such as `_sum`.
    pub fn part(&mut self, suffix: &str, labels: Labels, value: impl Display) {
        let out = &mut *self.out;
        out.extend([self.name, suffix]);
        for (index, (label, text)) in labels.iter().enumerate() {
            out.extend([if index == 0 { "{" } else { "," }, label, "=\""]);
            for c in text.chars() {
                match c {
                    '"' | '\\' => out.extend(['\\', c]),
                    '\n' => out.push_str("\\n"),
                    _ => out.push(c),
                }
            }
            out.push('"');
        }
        let _ = writeln!(out, "{} {value}", if labels.is_empty() { "" } else { "}" });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_label_s_text_stays_text() {
        let mut out = Exposition::default();
        out.metric("up", "Is it?").sample(&[], 0.5);
        (out.metric("a_total", "As.")).sample(&[("x", "\"} 1\n\\é"), ("y", "")], 2);
        assert_eq!(
            out.finish(),
            "# HELP up Is it?\n# TYPE up gauge\nup 0.5\n\
             # HELP a_total As.\n# TYPE a_total counter\n\
             a_total{x=\"\\\"} 1\\n\\\\é\",y=\"\"} 2\n"
        );
    }
}
