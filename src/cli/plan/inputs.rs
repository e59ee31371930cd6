//! Settings outside a pool or a route that change what its values read from the same request.

use crate::config::{Config, Listener};
use crate::value::{Source, Value};

pub struct Inputs<'a> {
    pub old: &'a Config,
    pub new: &'a Config,
}

impl<'a> Inputs<'a> {
    /// Each old listener with its successor, if it has one.
    pub fn listeners(&self) -> impl Iterator<Item = (&'a Listener, &'a Listener)> {
        let old = self.old.listeners.iter().enumerate();
        old.filter_map(|(index, old)| Some((old, self.successor(index)?)))
    }

    /// The listener that takes an old one's clients: at its address, or else of its name, or else
    /// a new one in its place.
    pub fn successor(&self, index: usize) -> Option<&'a Listener> {
        let (all, new) = (&self.old.listeners, &self.new.listeners);
        let old = &all[index];
        let shares_address =
            |a: &Listener, b: &Listener| a.address.port() != 0 && a.address == b.address;
        let is_new = |new: &&Listener| !all.iter().any(|old| shares_address(old, new));
        let by_name = |new: &&Listener| old.name.is_some() && new.name == old.name;
        (new.iter().find(|new| shares_address(old, new)))
            .or_else(|| new.iter().filter(is_new).find(by_name))
            .or_else(|| new.get(index).filter(is_new))
    }

    /// Why one of the values may be another for the same request, as in "`ip` depends on …".
    pub fn change_to_values(&self, values: &[Value]) -> Option<String> {
        self.change_to(values.iter().flat_map(Value::sources))
    }

    pub fn change_to<'s>(&self, sources: impl IntoIterator<Item = &'s Source>) -> Option<String> {
        sources.into_iter().find_map(|source| {
            let setting = self.changed_setting(source)?;
            Some(format!("`{source}` depends on {setting}, which changes"))
        })
    }

    fn changed_setting(&self, source: &Source) -> Option<&'static str> {
        let Self { old, new } = self;
        let within = |a: &Config, b: &Config| {
            a.trusted_proxies
                .iter()
                .all(|net| b.trusted_proxies.contains(net))
        };
        let any =
            |differ: fn(&Listener, &Listener) -> bool| self.listeners().any(|(a, b)| differ(a, b));
        let is_forwarded = source.is_address() || matches!(source, Source::Scheme | Source::Port);
        match source {
            _ if is_forwarded && !(within(old, new) && within(new, old)) => {
                Some("`trusted_proxies`")
            }
            _ if is_forwarded && any(|a, b| a.proxy_protocol != b.proxy_protocol) => {
                Some("`proxy_protocol`")
            }
            Source::Scheme | Source::Cert(_) if any(|a, b| a.tls.is_some() != b.tls.is_some()) => {
                Some("a listener's TLS")
            }
            Source::Port if any(|a, b| a.address.port() != b.address.port()) => {
                Some("a listener's port")
            }
            Source::Body(_) if old.limits.max_peek_size != new.limits.max_peek_size => {
                Some("`max_peek_size`")
            }
            _ => None,
        }
    }
}
