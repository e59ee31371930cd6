//! What offline keys are looked up in: a pool, or a route that may split them among several.

use crate::cli::Error;
use crate::cli::offline::{self, OfflinePool};
use crate::config::{Action, Config, Route, Split};
use crate::placement::Algorithm;
use crate::routing::key;
use crate::value::Value;

const INSTEAD: &str = "ask it with --live";

pub struct Target {
    split: Option<Split>,
    /// Each with its index in the config.
    pools: Vec<(usize, OfflinePool)>,
    /// Where requests carry the key, if that is not each pool's first source.
    source: Option<Value>,
}

impl Target {
    /// With neither named: the only pool, or the split that every pool is in. Routes count from 1.
    pub fn new(
        config: &Config,
        pool: Option<&str>,
        route: Option<usize>,
        source: Option<&Value>,
    ) -> Result<Self, Error> {
        let route = match route {
            Some(number) => Some(numbered(config, number)?),
            None => sole_split(config).filter(|_| pool.is_none()),
        };
        let Some(route) = route else {
            let pool = OfflinePool::new(offline::pool(config, pool)?, INSTEAD)?;
            let (pools, source) = (vec![(0, pool)], source.cloned());
            return Ok(Self {
                split: None,
                pools,
                source,
            });
        };
        let split = match &route.action {
            Action::Split(split) => Some(split.clone()),
            _ => None,
        };
        let key = split
            .as_ref()
            .map(|split| &split.key)
            .or(route.key.as_ref());
        if key.is_some_and(Vec::is_empty) {
            return Err(Error::failed(
                "the route has an empty `key`, so it places no request by key",
            ));
        }
        let offline = |index: usize| Ok((index, OfflinePool::new(&config.pools[index], INSTEAD)?));
        Ok(Self {
            source: source.or(key.and_then(|key| key.first())).cloned(),
            pools: route.pools().map(offline).collect::<Result<_, Error>>()?,
            split,
        })
    }

    pub fn is_split(&self) -> bool {
        self.split.is_some()
    }

    /// The key's pool, and up to `count` of its upstreams.
    pub fn locate(&self, text: &str, count: usize) -> Result<(&OfflinePool, Vec<usize>), String> {
        let chosen = match self.split.as_ref().zip(self.source.as_ref()) {
            Some((split, source)) => {
                Some(split.choose(key::typed(text, source, Algorithm::default())?.key()))
            }
            None => None,
        };
        let found = self.pools.iter().find(|(index, _)| Some(*index) == chosen);
        let (_, pool) = found.unwrap_or(&self.pools[0]);
        Ok((pool, pool.locate(text, self.source.as_ref(), count)?))
    }
}

fn numbered(config: &Config, number: usize) -> Result<&Route, Error> {
    match number
        .checked_sub(1)
        .and_then(|index| config.routes.get(index))
    {
        Some(route) if route.pools().next().is_some() => Ok(route),
        Some(_) => Err(Error::failed(format!("route {number} leads to no pool"))),
        None => Err(Error::usage(format!(
            "routes are numbered from 1 to {}",
            config.routes.len()
        ))),
    }
}

/// A route that splits among all pools, if no other route splits differently.
fn sole_split(config: &Config) -> Option<&Route> {
    let mut splits =
        (config.routes.iter()).filter(|route| matches!(route.action, Action::Split(_)));
    let first = splits.next()?;
    (first.pools().count() == config.pools.len()
        && splits.all(|other| other.action == first.action))
    .then_some(first)
}
