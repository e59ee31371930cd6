//! What must hold of everything that we parse by hand, for any bytes at all.
//!
//! Each function panics if it does not. `fuzz/` drives them with libFuzzer, and the tests here
//! with seeded mutations of the same samples. None of this is in a normal build.

mod reply;
mod request;
#[cfg(test)]
mod tests;
mod values;

use std::path::Path;

use crate::config::Route;

pub use crate::sessions::{fuzz_file as session_file, fuzz_learner as learner};
pub use reply::reply;
pub use request::{cookie, forwarded, pin, target};
pub use values::{body, certificate, learned, set_cookie, template, token};

/// A file gives a config whose pools can be built, or errors that can be shown.
pub fn config(data: &[u8]) {
    let env = |name: &str| (name != "UNSET").then(|| "value".to_owned());
    match crate::config::from_bytes(data, Path::new("missing/ringway.toml"), &env) {
        Ok(config) => {
            assert!(!config.listeners.is_empty());
            for pool in config.routes.iter().flat_map(Route::pools) {
                let pool = &config.pools[pool];
                let members: Vec<_> = pool
                    .upstreams
                    .iter()
                    .filter(|upstream| !upstream.backup)
                    .map(|upstream| upstream.member.clone())
                    .collect();
                assert!(
                    !pool.discover.is_empty()
                        || !pool.services.is_empty()
                        || crate::placement::validate(pool.algorithm, &members).is_empty()
                );
            }
        }
        Err(errors) => assert!(!errors.list().is_empty() && !errors.to_string().is_empty()),
    }
}
