//! `log.fields`: values that the user adds to the access log, read so that no key is written out.

use std::rc::Rc;

use http::header::{AUTHORIZATION, COOKIE, REFERER};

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
    /// A URL or a path, whose keys are masked as in `target`.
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
        let found = self.value.read(request, Algorithm::default())?;
        Ok(found.map(|bytes| {
            let mut value = match self.disclosure {
                Disclosure::Whole => bytes.into_owned(),
                Disclosure::Masked => masked_url(&bytes, mask).into_bytes(),
                Disclosure::Digest => format!("{:08x}", key_digest(&bytes)).into_bytes(),
            };
            value.truncate(MAX_VALUE);
            value.shrink_to_fit();
            let name = self.name.clone();
            Field { name, value }
        }))
    }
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
            Source::Header(name) => name == REFERER,
            source => matches!(source, Source::Uri | Source::Path),
        };
        if !is_claim && value.sources().any(|source| is_secret(source, config)) {
            Self::Digest
        } else if value.sources().any(is_url) {
            Self::Masked
        } else {
            Self::Whole
        }
    }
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
