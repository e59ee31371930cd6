//! Where the configuration comes from.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;

use super::reload::ReloadError;
use super::task::run_blocking;
use crate::config::{self, Config, Errors};

pub enum Source {
    File(PathBuf),
    /// Made from flags. A reload finds it unchanged.
    Fixed(Arc<Config>),
    /// Called at start-up, and for each reload.
    Generated(Arc<dyn Fn() -> Arc<Config> + Send + Sync>),
}

/// What the latest load saw, whatever asked for it and however it ended.
#[derive(Clone, Default)]
pub(super) struct Loaded(Rc<RefCell<Files>>);

/// The config, and then each PEM file that it names.
type Files = Rc<[(PathBuf, Fingerprint)]>;

/// A digest of a file's content. `None` if there is no regular file to read.
pub(super) type Fingerprint = Option<u64>;

/// More than any of the files may be.
const MAX_BYTES: u64 = 64 << 20;

impl Source {
    /// Symbolic links stay, since a deployment may point them elsewhere between reloads.
    pub(super) fn absolute_path(&self) -> Option<PathBuf> {
        let Self::File(path) = self else { return None };
        Some(std::path::absolute(path).unwrap_or_else(|_| path.clone()))
    }

    /// Records in `loaded` which content it read, valid or not.
    pub(super) async fn load(&self, loaded: &Loaded) -> Result<Arc<Config>, ReloadError> {
        let path = match self {
            Self::File(path) => path.clone(),
            Self::Fixed(config) => return Ok(config.clone()),
            Self::Generated(generate) => return Ok(generate()),
        };
        let read = run_blocking(move || read(path)).await;
        let (files, config) =
            read.ok_or_else(|| ReloadError::refused("internal error while reading the file"))?;
        loaded.0.replace(files.into());
        config.map(Arc::new).map_err(ReloadError::Invalid)
    }
}

impl Loaded {
    pub fn files(&self) -> Files {
        self.0.borrow().clone()
    }
}

/// Each fingerprint is taken before its file is loaded, so an edit between the two reads costs a
/// second reload and is never missed.
fn read(path: PathBuf) -> (Vec<(PathBuf, Fingerprint)>, Result<Config, Errors>) {
    let (content, named) = (fingerprint(&path), RefCell::new(BTreeMap::new()));
    let config = config::load_observed(&path, &|file| {
        let mut named = named.borrow_mut();
        named
            .entry(file.to_owned())
            .or_insert_with(|| fingerprint(file));
    });
    let files = [(path, content)].into_iter().chain(named.into_inner());
    (files.collect(), config)
}

pub(super) fn fingerprint(path: &Path) -> Fingerprint {
    // Reading a pipe would use its content up.
    path.is_file().then_some(())?;
    let mut content = Vec::new();
    let mut file = File::open(path).ok()?.take(MAX_BYTES);
    file.read_to_end(&mut content).ok()?;
    Some(xxhash_rust::xxh64::xxh64(&content, 0))
}
