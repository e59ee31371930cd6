//! Reads, checks and records a transcript.
//!
//! `$ ` begins a [step](Stage::perform), and `> ` a line of its input. `#` begins a comment. Any
//! other line is a fact about the step above it.

use std::fs;
use std::path::{Path, PathBuf};

use super::stage::Stage;

/// Facts that were changed on purpose. Each needs a line in `docs/recipes/upgrading.md`.
const WITHDRAWN: [&str; 2] = [
    // With 2, a request was lost when three upstreams stopped at once.
    ".pools.NAME.retries is 2 by default",
    // An untrusted client could forge it.
    "upstream gets x-forwarded-port: 1",
];

#[derive(Default)]
struct Step<'a> {
    line: usize,
    comments: Vec<&'a str>,
    action: &'a str,
    input: Vec<&'a str>,
    facts: Vec<&'a str>,
}

pub async fn replay(name: &str) {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/proxy/released");
    let text = fs::read_to_string(folder.join(name)).unwrap();
    let steps = parse(&text);
    let release = std::env::var_os("RINGWAY_RECORD_FROM").map(PathBuf::from);
    let mut stage = Stage::new(release.clone());
    let (mut recording, mut lost) = (String::new(), String::new());
    for step in &steps {
        let seen = stage.perform(step.action, &step.input.join("\n")).await;
        recording += &step.with_facts(&seen);
        lost += &step.losses(name, &seen);
    }
    if release.is_some() {
        return fs::write(folder.join(name), recording).unwrap();
    }
    assert!(steps.iter().any(|step| !step.facts.is_empty()));
    assert!(lost.is_empty(), "the release showed these:\n{lost}");
}

fn parse(text: &str) -> Vec<Step<'_>> {
    let (mut steps, mut comments) = (Vec::new(), Vec::new());
    for (line, text) in (1..).zip(text.lines()) {
        if text.is_empty() || text.starts_with('#') {
            comments.push(text);
        } else if let Some(action) = text.strip_prefix("$ ") {
            steps.push(Step {
                line,
                comments: std::mem::take(&mut comments),
                action,
                ..Step::default()
            });
        } else {
            let step = steps.last_mut().expect("a step comes first");
            match text.strip_prefix("> ") {
                Some(input) => step.input.push(input),
                None => step.facts.push(text),
            }
        }
    }
    steps
}

impl Step<'_> {
    fn with_facts(&self, facts: &[String]) -> String {
        let lines = (self.comments.iter().map(ToString::to_string))
            .chain([format!("$ {}", self.action)])
            .chain(self.input.iter().map(|line| format!("> {line}")))
            .chain(facts.iter().cloned());
        lines.map(|line| line + "\n").collect()
    }

    /// The recorded facts that are not among those `seen`, and what has come in their place.
    fn losses(&self, file: &str, seen: &[String]) -> String {
        let holds = |fact: &str| seen.iter().any(|now| now == fact) || WITHDRAWN.contains(&fact);
        let lost = self.facts.iter().filter(|fact| !holds(fact));
        let lost: String = lost.map(|fact| format!("  - {fact}\n")).collect();
        if lost.is_empty() {
            return lost;
        }
        let new = (seen.iter()).filter(|now| !self.facts.contains(&now.as_str()));
        let new: String = new.take(20).map(|fact| format!("  + {fact}\n")).collect();
        format!("{file}:{}: {}\n{lost}{new}", self.line, self.action)
    }
}

#[test]
fn a_changed_fact_is_a_loss_and_a_new_one_is_not() {
    let steps = parse("# why\n$ ringway check\nexit 0\n");
    let losses = |seen: [&str; 2]| steps[0].losses("a.txt", &seen.map(String::from));
    assert_eq!(losses(["new", "exit 0"]), "");
    assert_eq!(
        losses(["new", "exit 1"]),
        "a.txt:2: ringway check\n  - exit 0\n  + new\n  + exit 1\n"
    );
}
