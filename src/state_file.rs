//! Files that outlast the process, such as the session file and ACME's keys.

use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

/// `None` if nothing is there. Anything but a regular file is an error, since a pipe would block.
pub fn open(path: &Path) -> io::Result<Option<File>> {
    match fs::metadata(path) {
        Ok(found) if found.is_file() => File::open(path).map(Some),
        Ok(_) => Err(io::Error::other("it is not a regular file")),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error),
    }
}

/// Writes a new file at `draft`, which only its owner can read, and renames it to `path`. So a
/// crash or a full disk leaves the old file whole.
pub fn replace(
    path: &Path,
    draft: &Path,
    write: impl FnOnce(&mut File) -> io::Result<()>,
) -> io::Result<()> {
    let replace = || {
        let mut options = OpenOptions::new();
        let mut file = (options.write(true).create_new(true).mode(0o600)).open(draft)?;
        write(&mut file)?;
        file.sync_all()?;
        fs::rename(draft, path)
    };
    replace().inspect_err(|_| drop(fs::remove_file(draft)))?;
    // Not every file system can sync a folder, and the old file would still be whole.
    let _ = File::open(path.with_file_name(".")).and_then(|folder| folder.sync_all());
    Ok(())
}

/// Renames a file that cannot be used to `NAME.unreadable-N`, and returns that.
pub fn set_aside(path: &Path) -> io::Result<PathBuf> {
    let mut names = (1..10_000).map(|n| path.with_added_extension(format!("unreadable-{n}")));
    let free = names.find(|name| name.symlink_metadata().is_err());
    let free = free.ok_or(ErrorKind::AlreadyExists)?;
    fs::rename(path, &free)?;
    Ok(free)
}
