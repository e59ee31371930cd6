//! Loading, replacing and setting aside the file.

use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tracing::{info, warn};

use super::format::{self, Error, Moment};
use crate::sessions::entries::Entries;

/// Fails only if something that could not be loaded is still at `path`, and so must not be replaced.
pub fn load(path: &Path, tables: &[Arc<Entries>]) -> io::Result<()> {
    let path = &target(path);
    match fs::metadata(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        Ok(found) if !found.is_file() => return Err(io::Error::other("it is not a regular file")),
        found => found?,
    };
    let error = match format::read(File::open(path)?, tables, Moment::now()) {
        Ok(sessions) => {
            info!(file = %path.display(), sessions, "loaded the session file");
            return Ok(());
        }
        Err(Error::Io(error)) => return Err(error),
        Err(error) => error,
    };
    let kept = set_aside(path)
        .map_err(|cause| io::Error::other(format!("{error}; it cannot be set aside: {cause}")))?;
    warn!(
        file = %path.display(),
        kept_as = %kept.display(),
        %error,
        "set aside a session file that cannot be loaded; starting without its sessions"
    );
    Ok(())
}

/// A crash or a full disk leaves the old file whole.
pub fn save(path: &Path, tables: &[Arc<Entries>]) -> io::Result<()> {
    let path = &target(path);
    let draft = beside(path, "tmp");
    let replace = || {
        // A draft that a crash left may be anything, a link included.
        let _ = fs::remove_file(&draft);
        let file = OpenOptions::new()
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(&draft)?;
        format::write(&file, tables, Moment::now())?;
        file.sync_all()?;
        fs::rename(&draft, path)
    };
    replace().inspect_err(|_| drop(fs::remove_file(&draft)))?;
    // Not every file system can sync a folder, and the old file would still be whole.
    let _ = File::open(path.with_file_name(".")).and_then(|folder| folder.sync_all());
    Ok(())
}

fn set_aside(path: &Path) -> io::Result<PathBuf> {
    let mut names = (1..10_000).map(|number| beside(path, &format!("unreadable-{number}")));
    let free = names.find(|name| name.symlink_metadata().is_err());
    let free = free.ok_or(ErrorKind::AlreadyExists)?;
    fs::rename(path, &free)?;
    Ok(free)
}

/// A link stays a link.
fn target(path: &Path) -> PathBuf {
    let linked = || Some(path.with_file_name("").join(fs::read_link(path).ok()?));
    (fs::canonicalize(path).ok().or_else(linked)).unwrap_or_else(|| path.to_owned())
}

fn beside(path: &Path, suffix: &str) -> PathBuf {
    path.with_added_extension(suffix)
}
