//! Which requests a change of routes sends elsewhere.
//!
//! Routes divide hosts and paths into regions, and each host or path that either file names stands
//! for one. Within a region, conditions choose among a list of routes, so the two lists are
//! compared pair by pair, leaving out the pairs that no request can reach.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::fmt;

use serde::Serialize;

use super::inputs::Inputs;
use crate::admin::describe::destination;
use crate::cli::table::percent;
use crate::config::{Action, Config, Pool, Route, Share, Split};
use crate::routing::Routes;
use crate::value::{Condition, Test, Value};

/// Some of the requests that one route takes.
#[derive(Serialize)]
pub struct RouteChange {
    /// From 1, in the old file.
    pub route: usize,
    /// Where they are found, as in `*.example.test/api`.
    pub example: String,
    /// The pools that they went to.
    pub pools: Vec<String>,
    #[serde(flatten)]
    pub effect: Effect,
}

#[derive(Serialize)]
pub struct Effect {
    /// For people, to follow "requests".
    pub change: String,
    /// The share of their keys that goes to another pool; 1 if that cannot be measured.
    pub moved: f64,
    /// Whether only the weights of a split change, which moves no session.
    #[serde(skip)]
    pub keeps_sessions: bool,
}

/// One file's routes.
struct Side<'a> {
    config: &'a Config,
    routes: Routes,
}

pub fn changes(inputs: &Inputs<'_>) -> Vec<RouteChange> {
    let [old, new] = [inputs.old, inputs.new].map(Side::new);
    let listeners: BTreeSet<_> = (inputs.listeners())
        .map(|(old, new)| (old.name.as_deref(), new.name.as_deref()))
        .collect();
    let (mut compared, mut changes) = (HashSet::new(), BTreeMap::new());
    for (host, path) in regions(inputs) {
        for &(old_listener, new_listener) in &listeners {
            let lists = (
                old.list(&host, path, old_listener),
                new.list(&host, path, new_listener),
            );
            if compared.contains(&lists) {
                continue;
            }
            for (from, to) in pairs(&old, &lists.0, &new, &lists.1) {
                let route = &old.config.routes[from];
                let to = to.map(|to| &new.config.routes[to]);
                let Some(effect) = compare(inputs, route, to) else {
                    continue;
                };
                let name = |pool: usize| old.config.pools[pool].name.clone();
                let entry = changes.entry((from, effect.change.clone()));
                entry.or_insert_with(|| RouteChange {
                    route: from + 1,
                    example: format!("{host}{}", if path.is_empty() { "/" } else { path }),
                    pools: route.pools().map(name).collect(),
                    effect,
                });
            }
            compared.insert(lists);
        }
    }
    changes.into_values().collect()
}

impl fmt::Display for RouteChange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (route, example, change) = (self.route, &self.example, &self.effect.change);
        write!(
            f,
            "requests of route {route}, such as `{example}`, {change}"
        )
    }
}

impl Effect {
    /// Any of the requests may move.
    fn total(change: String) -> Option<Self> {
        Some(Self {
            change,
            moved: 1.0,
            keeps_sessions: false,
        })
    }
}

impl<'a> Side<'a> {
    fn new(config: &'a Config) -> Self {
        let routes = Routes::new(&config.routes);
        Self { config, routes }
    }

    /// The routes that may take a request, in the order in which they are tried.
    fn list(&self, host: &str, path: &str, listener: Option<&str>) -> Vec<usize> {
        let candidates = self.routes.candidates(host.as_bytes(), path).into_iter();
        let mut list: Vec<_> = candidates.map(|matched| matched.route).collect();
        list.retain(|&route| self.config.routes[route].serves(listener));
        let last = list.iter().position(|&route| self.when(route).is_empty());
        list.truncate(last.map_or(list.len(), |last| last + 1));
        list
    }

    fn when(&self, route: usize) -> &'a [Condition] {
        &self.config.routes[route].when
    }
}

/// A host and a path for each region. No route names the host `*`, so it stands for all others.
fn regions<'a>(inputs: &Inputs<'a>) -> impl Iterator<Item = (String, &'a str)> {
    let (mut named, mut shared) = (BTreeMap::<_, BTreeSet<_>>::new(), BTreeSet::from([""]));
    named.entry("*".to_owned()).or_default();
    for route in inputs.old.routes.iter().chain(&inputs.new.routes) {
        let paths = route.paths.iter().map(String::as_str);
        let hosts: Vec<_> = route.hosts.iter().map(ToString::to_string).collect();
        if hosts.is_empty() || hosts.iter().any(|host| host.starts_with('*')) {
            shared.extend(paths.clone());
        }
        for host in hosts {
            named.entry(host).or_default().extend(paths.clone());
        }
    }
    named.into_iter().flat_map(move |(host, own)| {
        Vec::from_iter(own.union(&shared).map(|&path| (host.clone(), path)))
    })
}

/// The routes, old and new, that one request may get. `None` is no route.
fn pairs(
    old: &Side<'_>,
    before: &[usize],
    new: &Side<'_>,
    after: &[usize],
) -> Vec<(usize, Option<usize>)> {
    let mut pairs = Vec::new();
    for (i, &from) in before.iter().enumerate() {
        for j in 0..=after.len() {
            let to = after.get(j).copied();
            let (these, those) = (old.when(from), to.map_or(&[][..], |to| new.when(to)));
            let is_sure = |when: &[Condition]| {
                (when.iter())
                    .all(|wanted| these.iter().chain(those).any(|held| held.implies(wanted)))
            };
            let is_impossible = these.iter().any(|a| those.iter().any(|b| exclude(a, b)))
                || before[..i]
                    .iter()
                    .any(|&earlier| is_sure(old.when(earlier)))
                || after[..j].iter().any(|&earlier| is_sure(new.when(earlier)));
            if !is_impossible {
                pairs.push((from, to));
            }
        }
    }
    pairs
}

/// Whether no request can meet both.
fn exclude(a: &Condition, b: &Condition) -> bool {
    a.source == b.source
        && match (&a.test, &b.test) {
            (Test::Present(false), other) | (other, Test::Present(false)) => {
                *other != Test::Present(false)
            }
            (Test::OneOf(these), Test::OneOf(those)) => {
                !these.iter().any(|text| those.contains(text))
            }
            _ => false,
        }
}

/// What happens to the requests that `old` took and `new` takes. `None` if nothing does.
fn compare(inputs: &Inputs<'_>, old: &Route, new: Option<&Route>) -> Option<Effect> {
    let from = destination(inputs.old, &old.action);
    let Some(new) = new else {
        return Effect::total(format!("went to {from}, and would have no route"));
    };
    if let Some(cause) = inputs.change_to(old.when.iter().map(|condition| &condition.source)) {
        return Effect::total(format!("may take another route: {cause}"));
    }
    let change = format!(
        "would go to {} instead of {from}",
        destination(inputs.new, &new.action)
    );
    match (&old.action, &new.action) {
        (Action::Respond(_), Action::Respond(_)) => None,
        (Action::Redirect(a), Action::Redirect(b)) if a == b => None,
        (Action::Redirect(_), Action::Redirect(_)) => {
            Effect::total("would be redirected elsewhere".into())
        }
        (&Action::Pool(a), &Action::Pool(b))
            if is_copy(&inputs.old.pools[a], &inputs.new.pools[b]) =>
        {
            rekeyed(
                inputs,
                old.key_or(&inputs.old.pools[a].key),
                new.key_or(&inputs.new.pools[b].key),
            )
        }
        (a, b) => match as_split(inputs.old, a).zip(as_split(inputs.new, b)) {
            Some((before, after)) => compare_splits(inputs, (old, &before), (new, &after), change),
            None => Effect::total(change),
        },
    }
}

fn compare_splits(
    inputs: &Inputs<'_>,
    (old, before): (&Route, &Split),
    (new, after): (&Route, &Split),
    change: String,
) -> Option<Effect> {
    for share in before.shares() {
        let pool = &inputs.old.pools[share.pool];
        let effect = match after.shares().iter().find(|each| each.name == share.name) {
            // Its pins and sessions may be far more than its weight says.
            None if holds_clients(pool) => Effect::total(change.clone()),
            Some(kept) if old.key.is_some() || new.key.is_some() => rekeyed(
                inputs,
                old.key_or(&pool.key),
                new.key_or(&inputs.new.pools[kept.pool].key),
            ),
            // A change of the pool's own key is reported with the pool.
            _ => None,
        };
        if effect.is_some() {
            return effect;
        }
    }
    let divides = |split: &Split| split.shares().iter().filter(|each| each.weight > 0).count() > 1;
    if divides(before)
        && divides(after)
        && let Some(effect) = rekeyed(inputs, &before.key, &after.key)
    {
        return Some(effect);
    }
    let moved = before.moved(after);
    (moved > 0.0).then(|| Effect {
        change: match moved < 1.0 {
            true => format!("{change}, which moves {} of their keys", percent(moved)),
            false => change,
        },
        moved,
        keeps_sessions: true,
    })
}

/// A source added at the end only places requests that had no key.
fn rekeyed(inputs: &Inputs<'_>, old: &[Value], new: &[Value]) -> Option<Effect> {
    match new.starts_with(old) {
        true => Effect::total(format!(
            "may get other keys: {}",
            inputs.change_to_values(old)?
        )),
        false => Effect::total("would be placed by another key".into()),
    }
}

/// A route to one pool is a split with one share.
fn as_split(config: &Config, action: &Action) -> Option<Split> {
    match action {
        &Action::Pool(pool) => Split::new(
            vec![Share::new(pool, &config.pools[pool].name, 1)],
            Vec::new(),
        ),
        Action::Split(split) => Some(split.clone()),
        Action::Redirect(_) | Action::Respond(_) => None,
    }
}

/// Whether `new` is `old` by another name.
fn is_copy(old: &Pool, new: &Pool) -> bool {
    let name = old.name.clone();
    old.name != new.name
        && !holds_clients(old)
        && *old
            == Pool {
                name,
                ..new.clone()
            }
}

/// Pins and sessions belong to a pool's name.
fn holds_clients(pool: &Pool) -> bool {
    pool.pin.is_some() || pool.sessions.is_some()
}
