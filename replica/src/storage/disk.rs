//! File operations that survive a crash, with errors that name the file.

use std::fs::{self, File};
use std::io;
use std::path::Path;

use hamava_protocol::storage::StorageError;

/// Turns an I/O error into one that says what was being done, and to which file.
pub(crate) fn failed<'a>(action: &'static str, path: &'a Path) -> impl FnOnce(io::Error) -> StorageError + 'a {
    move |error| StorageError::Io(format!("cannot {action} {}: {error}", path.display()))
}

/// Damage to the file at `path`.
pub(crate) fn damaged(path: &Path, what: impl std::fmt::Display) -> StorageError {
    StorageError::Damaged(format!("{}: {what}", path.display()))
}

/// Makes the creation, renaming or removal of `path` durable.
pub(crate) fn sync_parent(path: &Path) -> Result<(), StorageError> {
    let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
    File::open(parent).and_then(|directory| directory.sync_all()).map_err(failed("sync", parent))
}

/// Gives a finished file or directory its name, durably.
pub(crate) fn rename(from: &Path, to: &Path) -> Result<(), StorageError> {
    fs::rename(from, to).map_err(failed("rename", from))?;
    sync_parent(to)
}

/// Replaces the file at `path`. A crash leaves the old content or the new.
pub(crate) fn replace(path: &Path, content: &[u8]) -> Result<(), StorageError> {
    hamava_net::files::replace(path, content).map_err(|error| failed("write", path)(error.cause))
}

/// The content of the file at `path`, if there is one.
pub(crate) fn read(path: &Path) -> Result<Option<Vec<u8>>, StorageError> {
    match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some).map_err(failed("read", path)),
    }
}

/// The names in a directory.
pub(crate) fn list(path: &Path) -> Result<Vec<String>, StorageError> {
    let name = |entry: fs::DirEntry| entry.file_name().to_string_lossy().into_owned();
    fs::read_dir(path).and_then(|entries| entries.map(|entry| entry.map(name)).collect()).map_err(failed("list", path))
}

/// Makes the directory `path` unless it exists. `fill` works on a draft, so a crash never leaves half of one.
pub(crate) fn create_whole(
    path: &Path,
    fill: impl FnOnce(&Path) -> Result<(), StorageError>,
) -> Result<(), StorageError> {
    if path.exists() && !list(path)?.is_empty() {
        return Ok(());
    }
    let draft = path.with_added_extension("tmp");
    if draft.exists() {
        fs::remove_dir_all(&draft).map_err(failed("remove", &draft))?;
    }
    fs::create_dir_all(&draft).map_err(failed("create", &draft))?;
    fill(&draft)?;
    rename(&draft, path)
}

/// The disk space that the files under `path` take. Files that vanish meanwhile count as empty.
pub(crate) fn space(path: &Path) -> u64 {
    use std::os::unix::fs::MetadataExt;
    let size = |entry: fs::DirEntry| match entry.metadata() {
        Ok(metadata) if metadata.is_dir() => space(&entry.path()),
        Ok(metadata) => metadata.blocks() * 512,
        Err(_) => 0,
    };
    fs::read_dir(path).into_iter().flatten().flatten().map(size).sum()
}
