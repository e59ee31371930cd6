//! Where the configuration comes from.

use std::cell::Cell;
use std::path::PathBuf;
use std::sync::Arc;

use super::reload::ReloadError;
use super::task::run_blocking;
use super::watch::{Fingerprint, fingerprint};
use crate::config::{self, Config};

pub enum Source {
    File(PathBuf),
    /// Made from flags. A reload finds it unchanged.
    Fixed(Arc<Config>),
    /// Called at start-up, and for each reload.
    #[allow(dead_code)]
    Generated(Arc<dyn Fn() -> Arc<Config> + Send + Sync>),
}

impl Source {
    /// Symbolic links stay, since a deployment may point them elsewhere between reloads.
    pub(super) fn absolute_path(&self) -> Option<PathBuf> {
        let Self::File(path) = self else { return None };
        Some(std::path::absolute(path).unwrap_or_else(|_| path.clone()))
    }

    /// Records in `loaded` which content it read, valid or not.
    pub(super) async fn load(
        &self,
        loaded: &Cell<Fingerprint>,
    ) -> Result<Arc<Config>, ReloadError> {
        let path = match self {
            Self::File(path) => path.clone(),
            Self::Fixed(config) => return Ok(config.clone()),
            Self::Generated(generate) => return Ok(generate()),
        };
        // In this order, an edit between the two reads costs a second reload and is never missed.
        let read = run_blocking(move || (fingerprint(&path), config::load(&path))).await;
        let (content, config) =
            read.ok_or_else(|| ReloadError::refused("internal error while reading the file"))?;
        loaded.set(content);
        config.map(Arc::new).map_err(ReloadError::Faults)
    }
}
