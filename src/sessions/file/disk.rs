//! Loading, replacing and setting aside the file.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use tracing::{info, warn};

use super::format::{self, Error, Moment};
use crate::sessions::entries::Entries;
use crate::state_file;

/// Fails only if something that could not be loaded is still at `path`, and so must not be replaced.
pub fn load(path: &Path, tables: &[Arc<Entries>]) -> io::Result<()> {
    let path = &target(path);
    let Some(file) = state_file::open(path)? else {
        return Ok(());
    };
    let error = match format::read(file, tables, Moment::now()) {
        Ok(sessions) => {
            info!(file = %path.display(), sessions, "loaded the session file");
            return Ok(());
        }
        Err(Error::Io(error)) => return Err(error),
        Err(error) => error,
    };
    let kept = state_file::set_aside(path)
        .map_err(|cause| io::Error::other(format!("{error}; it cannot be set aside: {cause}")))?;
    warn!(
        file = %path.display(),
        kept_as = %kept.display(),
        %error,
        "set aside a session file that cannot be loaded; starting without its sessions"
    );
    Ok(())
}

pub fn save(path: &Path, tables: &[Arc<Entries>]) -> io::Result<()> {
    let path = &target(path);
    let draft = path.with_added_extension("tmp");
    // A draft that a crash left may be anything, a link included.
    let _ = fs::remove_file(&draft);
    state_file::replace(path, &draft, |file| {
        format::write(file, tables, Moment::now())
    })
}

/// A link stays a link.
fn target(path: &Path) -> PathBuf {
    let linked = || Some(path.with_file_name("").join(fs::read_link(path).ok()?));
    (fs::canonicalize(path).ok().or_else(linked)).unwrap_or_else(|| path.to_owned())
}
