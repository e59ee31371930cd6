//! "Did you mean" for misspelt names.

/// For several values that were written as one.
pub const ONE_EACH: &str =
    "give each one separately: as [\"a\", \"b\"] in a file, or by repeating a flag";

/// The candidate that `word` most likely was meant to be, if any is near.
pub fn closest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    // Edit distance is quadratic, and nothing this long is a slip of the finger.
    if word.len() > 64 {
        return None;
    }
    let word = word.to_ascii_lowercase();
    candidates
        .into_iter()
        .filter_map(|candidate| Some((distance(&word, candidate)?, candidate)))
        .min_by_key(|&(distance, _)| distance)
        .map(|(_, candidate)| candidate)
}

/// "`a`, `b` or `c`".
pub fn one_of<'a>(words: impl Iterator<Item = &'a str>) -> String {
    let mut words: Vec<_> = words.map(|word| format!("`{word}`")).collect();
    match words.pop().unwrap_or_default() {
        last if words.is_empty() => last,
        last => format!("{} or {last}", words.join(", ")),
    }
}

fn distance(word: &str, candidate: &str) -> Option<usize> {
    let candidate = candidate.to_ascii_lowercase();
    let edits = strsim::osa_distance(word, &candidate);
    let (short, long) = match word.len() < candidate.len() {
        true => (word, candidate.as_str()),
        false => (candidate.as_str(), word),
    };
    // `cert` for `certificates`, or `health_check` for `health`.
    let shares_an_end = short.len() >= 3 && (long.starts_with(short) || long.ends_with(short));
    let letters = word.chars().count().max(candidate.chars().count());
    (edits <= (letters / 3).max(1) || shares_an_end).then_some(edits)
}
