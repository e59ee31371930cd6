//! `${NAME}`, `${NAME:-fallback}` and `$$` inside string values.

use std::borrow::Cow;

use super::text::MAX_FILE_SIZE;

/// Looks up an environment variable.
pub type Env<'a> = &'a dyn Fn(&str) -> Option<String>;

/// Expands `text` once: what a variable holds is never expanded again.
///
/// `spent` counts what variables have added over the whole file, which is bounded like the file.
pub fn expand<'t>(text: &'t str, env: Env, spent: &mut usize) -> Result<Cow<'t, str>, String> {
    if !text.contains('$') {
        return Ok(Cow::Borrowed(text));
    }
    let mut expanded = String::new();
    let mut rest = text;
    while let Some((before, after)) = rest.split_once('$') {
        expanded.push_str(before);
        if let Some(reference) = after.strip_prefix('{') {
            let (reference, after) = reference.split_once('}').ok_or(UNCLOSED)?;
            let value = look_up(reference, env)?;
            *spent += value.len();
            if *spent > MAX_FILE_SIZE {
                return Err(format!(
                    "the environment variables expand to more than the limit of {} MiB",
                    MAX_FILE_SIZE >> 20
                ));
            }
            expanded.push_str(&value);
            rest = after;
        } else {
            expanded.push('$');
            rest = after.strip_prefix('$').unwrap_or(after);
        }
    }
    Ok(Cow::Owned(expanded + rest))
}

pub fn is_variable_name(name: &str) -> bool {
    name.starts_with(|c: char| !c.is_ascii_digit())
        && name.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'_')
}

const UNCLOSED: &str = "`${` has no closing `}`; for a dollar sign, write `$$`";

fn look_up(reference: &str, env: Env) -> Result<String, String> {
    let (name, fallback) = match reference.split_once(":-") {
        Some((name, fallback)) => (name, Some(fallback)),
        None => (reference, None),
    };
    if !is_variable_name(name) {
        return Err(
            "expected `${NAME}` or `${NAME:-fallback}`; for a dollar sign, write `$$`".into(),
        );
    }
    match (env(name), fallback) {
        (_, Some(fallback)) if fallback.contains("${") => {
            Err("a fallback cannot contain another variable".into())
        }
        // As in the shell, `:-` also covers a variable that is set but empty.
        (Some(value), Some(_)) if !value.is_empty() => Ok(value),
        (_, Some(fallback)) => Ok(fallback.replace("$$", "$")),
        (Some(value), None) => Ok(value),
        (None, None) => Err(format!(
            "the environment variable `{name}` is not set; set it, or write `${{{name}:-fallback}}`"
        )),
    }
}
