//! "Did you mean" for misspelt keys and values.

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

/// Like [`closest`], but also knows what other proxies call our keys.
pub fn key<'a>(word: &str, keys: impl Iterator<Item = &'a str> + Clone) -> Option<&'a str> {
    let synonyms = SYNONYMS
        .iter()
        .filter(|(synonym, _)| word.eq_ignore_ascii_case(synonym));
    let mut meant = synonyms.filter_map(|(_, meant)| keys.clone().find(|key| key == meant));
    meant.next().or_else(|| closest(word, keys.clone()))
}

/// "`a`, `b` or `c`".
pub fn one_of<'a>(words: impl Iterator<Item = &'a str>) -> String {
    let mut words: Vec<_> = words.map(|word| format!("`{word}`")).collect();
    match words.pop().unwrap_or_default() {
        last if words.is_empty() => last,
        last => format!("{} or {last}", words.join(", ")),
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
