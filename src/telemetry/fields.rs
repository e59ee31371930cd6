//! `log.fields`: values that the user adds to the access log, read so that no key is written out.

use std::borrow::Cow;
use std::rc::Rc;

use http::header::{AUTHORIZATION, COOKIE, REFERER};
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderValue, Uri};

use super::entry::{Field, key_digest};
use crate::config::Config;
use crate::placement::Algorithm;
use crate::value::{NeedsBody, Request, Source, Value};

/// A longer value is cut, since one from a body may be a megabyte.
const MAX_VALUE: usize = 4096;

pub struct FieldReader {
    name: Rc<str>,
    value: Value,
    disclosure: Disclosure,
}

#[derive(Clone, Copy)]
enum Disclosure {
    Whole,
    /// A URL or a part of one, whose keys are masked as in `target`.
    Masked,
    /// It holds a credential.
    Digest,
}

impl FieldReader {
    pub fn all(config: &Config) -> Vec<Self> {
        let readers = config.log.fields.iter().map(|(name, value)| Self {
            name: name.as_str().into(),
            value: value.clone(),
            disclosure: Disclosure::of(value, config),
        });
        readers.collect()
    }

    /// `mask` hides the keys in a path and query.
    pub fn read(
        &self,
        request: &Request<'_>,
        mask: impl Fn(&str) -> String,
    ) -> Result<Option<Field>, NeedsBody> {
        let read = |request: &Request<'_>| {
            let found = self.value.read(request, Algorithm::default())?;
            Ok(found.map(Cow::into_owned))
        };
        let found = match self.disclosure {
            Disclosure::Whole => read(request)?,
            // Masked first, since a `match` or a template could leave a key that no mask would find.
            Disclosure::Masked => read(&Request {
                uri: &masked_uri(request.uri, &mask),
                headers: &self.masked_headers(request.headers, &mask),
                ..*request
            })?,
            Disclosure::Digest => {
                read(request)?.map(|key| format!("{:08x}", key_digest(&key)).into_bytes())
            }
        };
        Ok(found.map(|mut value| {
            value.truncate(MAX_VALUE);
            value.shrink_to_fit();
            let name = self.name.clone();
            Field { name, value }
        }))
    }

    /// They are copied only if this field would read a key in the referer.
    fn masked_headers<'a>(
        &self,
        headers: &'a HeaderMap,
        mask: impl Fn(&str) -> String,
    ) -> Cow<'a, HeaderMap> {
        let mut masked = Cow::Borrowed(headers);
        if self.value.sources().any(is_referer) {
            let mut referers = headers.get_all(REFERER).iter();
            let has_key = |url: &&HeaderValue| masked_url(url.as_bytes(), &mask) != **url;
            if let Some(url) = referers.find(has_key) {
                let shown = HeaderValue::try_from(masked_url(url.as_bytes(), &mask));
                let shown = shown.unwrap_or(HeaderValue::from_static("***"));
                masked.to_mut().insert(REFERER, shown);
            }
        }
        masked
    }
}

fn masked_uri(uri: &Uri, mask: impl Fn(&str) -> String) -> Uri {
    let Some(target) = uri.path_and_query() else {
        return uri.clone();
    };
    let masked = PathAndQuery::try_from(mask(target.as_str()));
    masked.map_or_else(|_| Uri::from_static("/***"), Uri::from)
}

/// `url` with `mask` applied to what follows its host, if it has one.
pub fn masked_url(url: &[u8], mask: impl Fn(&str) -> String) -> String {
    let url = String::from_utf8_lossy(url);
    let host = (url.find("://").filter(|_| !url.starts_with('/'))).map_or(0, |end| end + 3);
    let path = (url[host..].find(['/', '?'])).map_or(url.len(), |start| host + start);
    url[..path].to_owned() + &mask(&url[path..])
}

impl Disclosure {
    fn of(value: &Value, config: &Config) -> Self {
        // A claim is not enough to pass for the user, as its token is.
        let is_claim = value.transform().is_some_and(|each| each.claim.is_some());
        let is_url = |source: &Source| match source {
            Source::Uri | Source::Path | Source::PathSegment(_) | Source::Query(_) => true,
            source => is_referer(source),
        };
        if is_claim {
            Self::Whole
        } else if value.sources().any(|source| is_secret(source, config)) {
            Self::Digest
        } else if value.sources().any(is_url) {
            Self::Masked
        } else {
            Self::Whole
        }
    }
}

fn is_referer(source: &Source) -> bool {
    matches!(source, Source::Header(name) if name == REFERER)
}

fn is_secret(source: &Source, config: &Config) -> bool {
    if matches!(source, Source::Header(name) if name == COOKIE || name == AUTHORIZATION) {
        return true;
    }
    let of_pools = (config.pools.iter()).map(|pool| (&pool.key, pool.sessions.is_some()));
    let of_routes = config.routes.iter().filter_map(|route| {
        let has_sessions = (route.pools()).any(|pool| config.pools[pool].sessions.is_some());
        Some((route.key.as_ref()?, has_sessions))
    });
    let is_key = of_pools.chain(of_routes).any(|(key, has_sessions)| {
        let is_credential = match source {
            Source::Header(_) | Source::Cookie(_) | Source::Query(_) | Source::Body(_) => true,
            Source::PathSegment(_) => has_sessions,
            _ => false,
        };
        is_credential && key.iter().flat_map(Value::sources).any(|of| of == source)
    });
    let mut pins = config.pools.iter().filter_map(|pool| pool.pin.as_ref());
    is_key || matches!(source, Source::Cookie(name) if pins.any(|pin| pin.cookie == *name))
}
