//! Which requests a route takes: `host`, `path`, `listener` and `when`.

use std::collections::HashSet;
use std::hash::Hash;

use http::Method;
use http::header::HOST;
use ipnet::IpNet;
use percent_encoding::percent_decode_str;
use toml::Spanned;

use crate::config::resolve::context::{Context, all};
use crate::config::syntax::{Field, Text, Word, file, routes};
use crate::config::{HostPattern, suggest};
use crate::value::{Condition, Source, Test, path};

/// The fields of the same names in [`Route`](crate::config::Route).
pub struct Scope {
    pub hosts: Vec<HostPattern>,
    pub paths: Vec<String>,
    pub listeners: Vec<String>,
    pub when: Vec<Condition>,
}

pub fn scope(table: &routes::Route, file: &file::File, cx: &mut Context) -> Option<Scope> {
    for (key, span, is_empty) in [
        ("host", &table.host.span, table.host.has_no_entries()),
        ("path", &table.path.span, table.path.has_no_entries()),
        (
            "listener",
            &table.listener.span,
            table.listener.has_no_entries(),
        ),
    ] {
        if span.is_some() && is_empty {
            let message = format!(
                "`{key}` is empty, so the route can never match; to match anything, leave it out"
            );
            cx.report.add(span.clone(), message);
            return None;
        }
    }
    let listeners = all(table
        .listener
        .entries()
        .iter()
        .map(|entry| listener(entry, file, cx)));
    let entries = table.when.entries().iter();
    let when = all(entries.map(|(name, test)| condition(name, test, table, cx)));
    let mut when = when.filter(|_| table.when.value.is_some())?;
    when.sort_by_key(|condition| matches!(condition.source, Source::Body(_)));
    let paths = table.path.all_values()?.into_iter();
    Some(Scope {
        hosts: unique(table.host.all_values()?.into_iter().cloned()),
        paths: unique(paths.map(|path| path.0.clone())),
        listeners: unique(listeners?.into_iter()),
        when,
    })
}

fn unique<T: Clone + Eq + Hash>(items: impl Iterator<Item = T>) -> Vec<T> {
    let mut seen = HashSet::new();
    items.filter(|item| seen.insert(item.clone())).collect()
}

fn listener(entry: &Field<Word>, file: &file::File, cx: &mut Context) -> Option<String> {
    let name = &entry.value.as_ref()?.0;
    let names = (file.listeners.values()).filter_map(|listener| listener.name.value.as_ref());
    if names.clone().any(|known| known.0 == *name) {
        return Some(name.clone());
    }
    let names: Vec<_> = names.map(|name| name.0.as_str()).collect();
    let advice = match &names[..] {
        [] => "; no listener has a `name`".into(),
        _ if cx.report.is_full() => String::new(),
        names => suggest::advice(name, names),
    };
    cx.check(entry, Err(format!("unknown listener `{name}`{advice}")))
}

fn condition(
    name: &Spanned<String>,
    field: &Field<routes::Test>,
    route: &routes::Route,
    cx: &mut Context,
) -> Option<Condition> {
    let source = match name.get_ref().parse() {
        Ok(Source::Header(header)) if header == HOST => Source::Host,
        Ok(source) => source,
        Err(error) => {
            cx.report.add(name.span(), format_args!("`when`: {error}"));
            return None;
        }
    };
    cx.note_uses([&source].into_iter());
    let test = match field.value.as_ref()? {
        routes::Test::Present(false) if source.is_always_present() => {
            let message = format!("every request has `{source}`, so the route can never match");
            return cx.check(field, Err(message));
        }
        routes::Test::Present(wanted) => Test::Present(*wanted),
        routes::Test::Matches(pattern) => Test::Matches(pattern.clone()),
        routes::Test::OneOf(list) if list.0.is_empty() => {
            return cx.check(
                field,
                Err("the list is empty, so the route can never match"),
            );
        }
        routes::Test::OneOf(list) if source == Source::Ip => {
            let network = |entry: &Field<routes::Literal>| {
                cx.check(entry, IpNet::parse(&entry.value.as_ref()?.0))
            };
            Test::Within(all(list.0.iter().map(network))?)
        }
        routes::Test::OneOf(list) => {
            let text = |entry: &Field<routes::Literal>| {
                cx.check(entry, as_read(&source, &entry.value.as_ref()?.0))
            };
            let mut texts = all(list.0.iter().map(text))?;
            texts.sort();
            texts.dedup();
            cx.check(field, check_overlap(&source, &texts, route))?;
            Test::OneOf(texts)
        }
    };
    Some(Condition { source, test })
}

/// `text` in the form that `source` gives, if it ever could.
fn as_read(source: &Source, text: &str) -> Result<String, String> {
    match source {
        Source::Method => Method::parse(text).map(|method| method.to_string()),
        Source::Host => match HostPattern::parse(text)? {
            HostPattern::Exact(host) => Ok(host),
            HostPattern::Wildcard(_) => {
                Err("`when` does not accept a wildcard; put it in the route's `host`".into())
            }
        },
        Source::Scheme => match text.trim().to_ascii_lowercase() {
            scheme if scheme == "http" || scheme == "https" => Ok(scheme),
            _ => Err("the scheme must be `http` or `https`".into()),
        },
        Source::Port => match text.trim().parse::<u16>() {
            Ok(port) => Ok(port.to_string()),
            Err(_) => Err("the port must be a number up to 65535".into()),
        },
        Source::Network { .. } => IpNet::parse(text).map(|network| network.to_string()),
        Source::Path | Source::Uri if !text.starts_with('/') => {
            Err("a path must start with `/`".into())
        }
        Source::Path | Source::PathSegment(_) => {
            Ok(percent_decode_str(text).decode_utf8_lossy().into())
        }
        Source::Cert(crate::value::certificate::Field::Sha256) => {
            Ok(text.trim().replace(':', "").to_ascii_lowercase())
        }
        _ => Ok(text.to_owned()),
    }
}

/// Refuses a condition that the route's own `host` or `path` rules out.
fn check_overlap(source: &Source, texts: &[String], route: &routes::Route) -> Result<(), String> {
    let (hosts, paths) = (route.host.entries(), route.path.entries());
    // Long lists on both sides are not worth the time.
    if texts.len() * hosts.len().max(paths.len()) > 1000 {
        return Ok(());
    }
    let overlaps = |text: &String| match source {
        Source::Host if !hosts.is_empty() => hosts.iter().any(|host| match &host.value {
            Some(HostPattern::Exact(name)) => name == text,
            Some(HostPattern::Wildcard(suffix)) => text.ends_with(suffix),
            None => true,
        }),
        Source::Path => paths.iter().any(|prefix| {
            let prefix = prefix.value.as_ref().map_or("", |prefix| &prefix.0);
            path::is_under(text.as_bytes(), &path::normalise(prefix).path)
        }),
        _ => true,
    };
    match texts.iter().any(overlaps) {
        true => Ok(()),
        false => Err(format!(
            "this is outside the route's own `{source}`, so the route can never match"
        )),
    }
}
