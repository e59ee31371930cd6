use std::sync::Arc;
use std::time::Instant;

use super::{pool, settings, up, upstreams};
use crate::config;
use crate::placement::{Algorithm, Key};
use crate::routing::Balancer;
use crate::routing::{Health, Pool, State, Upstream};

fn configs(text: &str) -> impl Iterator<Item = config::Pool> {
    Algorithm::ALL.into_iter().map(|algorithm| config::Pool {
        algorithm,
        ..settings(text)
    })
}

fn build(config: &config::Pool, upstreams: Vec<Upstream>, previous: Option<&Pool>) -> Pool {
    let config = Arc::new(config.clone());
    Pool::new(config, upstreams, previous, 1, Instant::now()).unwrap()
}

/// Each key's whole preference list.
fn lists(pool: &Pool) -> Vec<Vec<&str>> {
    let list = |key: u32| {
        let list = Balancer(pool).locate(Key::from(&key.to_be_bytes()), 9, Instant::now());
        let name = |index: usize| pool.upstreams[index].member.name();
        list.into_iter().map(name).collect()
    };
    (0..200).map(list).collect()
}

/// The primaries a, b and c, with the backups x and y listed before and among them.
fn with_backups(config: &config::Pool, down: &[&str]) -> Pool {
    let mut all = upstreams(config, &up(&["a", "b", "c"]));
    for (at, mut backup) in [0, 2].into_iter().zip(upstreams(config, &up(&["x", "y"]))) {
        backup.priority.backup = true;
        all.insert(at, backup);
    }
    for upstream in (all.iter_mut()).filter(|each| down.contains(&each.member.name())) {
        upstream.health = Health::Down;
    }
    build(config, all, None)
}

#[test]
fn each_tier_places_keys_as_if_it_were_alone_and_retries_go_on_to_the_next() {
    for config in configs("") {
        let alone = |names| pool(&config, &up(names), None, Instant::now());
        let (primaries, backups) = (alone(&["a", "b", "c"]), alone(&["x", "y"]));
        let both = lists(&primaries).into_iter().zip(lists(&backups));
        let both: Vec<_> = both.map(|(first, then)| [first, then].concat()).collect();
        let what = config.algorithm;
        assert_eq!(lists(&with_backups(&config, &[])), both, "{what}");
        let failed_over = with_backups(&config, &["a", "b", "c"]);
        assert_eq!(lists(&failed_over), lists(&backups), "{what}");
    }
}

#[test]
fn one_primary_is_enough_and_with_all_down_the_primaries_are_tried_first() {
    let config = settings("");
    let serving = |down| with_backups(&config, down).serving().to_vec();
    assert_eq!(serving(&["a", "b"]), [false, false, false, false, true]);
    let all = ["a", "b", "c", "x", "y"];
    assert_eq!(serving(&all), [false, true, false, true, true]);
}

#[test]
fn a_keyless_request_reaches_the_backups_once_it_has_tried_every_primary() {
    let layout = with_backups(&settings(""), &["b"]).layout;
    assert_eq!(layout.serving_after(&[1]), layout.serving());
    let backups = [true, false, true, false, false];
    assert_eq!(layout.serving_after(&[1, 4]), backups);
}

#[test]
fn a_lingering_upstream_moves_no_key_under_any_algorithm() {
    for config in configs("ramp = '1h'\nhandoff = '1h'") {
        let now = Instant::now();
        let mut all = upstreams(&config, &up(&["a", "b", "c"]));
        all.extend(upstreams(&config, &up(&["z"])));
        (all[3].lingering, all[3].drain) = (true, true);
        let lingering = build(&config, all, None);
        assert_eq!(lingering.state(3, now), State::Lingering);

        let without = pool(&config, &up(&["a", "b", "c"]), Some(&lingering), now);
        assert_eq!(lists(&lingering), lists(&without), "{}", config.algorithm);
        assert!(without.history.is_empty(), "its going is no change");
    }
}
