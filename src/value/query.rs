//! Query strings, read as HTML forms write them.

use std::borrow::Cow;

use percent_encoding::percent_decode;

/// The first non-empty value of the parameter `name`, undecoded.
pub fn value<'a>(query: &'a str, name: &str) -> Option<&'a str> {
    let mut pairs = query.split('&').filter_map(|pair| pair.split_once('='));
    pairs.find_map(|(found, value)| {
        (!value.is_empty() && *decode(found) == *name.as_bytes()).then_some(value)
    })
}

/// `+` is a space, and a malformed escape stays as it is.
pub fn decode(text: &(impl AsRef<[u8]> + ?Sized)) -> Cow<'_, [u8]> {
    let text = text.as_ref();
    if text.contains(&b'+') {
        let spaced = |&byte: &u8| if byte == b'+' { b' ' } else { byte };
        return percent_decode(&text.iter().map(spaced).collect::<Vec<_>>()).collect();
    }
    percent_decode(text).into()
}

/// `target` with `***` for the value of each parameter whose decoded name is secret.
pub fn mask(target: &str, is_secret: impl Fn(&[u8]) -> bool) -> Cow<'_, str> {
    let Some((path, query)) = target.split_once('?') else {
        return target.into();
    };
    let mut masked = path.to_owned();
    for (index, pair) in query.split('&').enumerate() {
        masked.push(if index == 0 { '?' } else { '&' });
        match pair.split_once('=') {
            Some((name, _)) if is_secret(&decode(name)) => masked.extend([name, "=***"]),
            _ => masked.push_str(pair),
        }
    }
    masked.into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn whatever_could_be_the_key_is_masked() {
        let target = "/a?id=&%69d=one&x=id=2&id=two&&id";
        assert_eq!(value(&target[3..], "id"), Some("one"));
        assert_eq!(
            mask(target, |name| name == b"id"),
            "/a?id=***&%69d=***&x=id=2&id=***&&id"
        );
    }

    #[test]
    fn an_escaped_plus_is_no_space() {
        assert_eq!(*decode("a+%2B%zz%ff"), *b"a +%zz\xff");
    }
}
