//! Files that a crash leaves either whole or untouched.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

/// A file could not be read or written.
#[derive(Debug, thiserror::Error)]
#[error("{}: {cause}", path.display())]
pub struct FileError {
    pub path: PathBuf,
    /// What went wrong.
    pub cause: io::Error,
}

impl FileError {
    pub(crate) fn new(path: &Path, cause: io::Error) -> Self {
        Self { path: path.into(), cause }
    }

    pub(crate) fn invalid(path: &Path, cause: impl ToString) -> Self {
        Self::new(path, io::Error::new(io::ErrorKind::InvalidData, cause.to_string()))
    }

    /// The kind of the cause, such as `NotFound` or `AlreadyExists`.
    pub fn kind(&self) -> io::ErrorKind {
        self.cause.kind()
    }
}

/// Durably gives `path` this content, whether or not it exists. Only its owner may read it.
pub fn replace(path: &Path, content: &[u8]) -> Result<(), FileError> {
    write(path, content, |draft| draft.persist(path))
}

/// Like [`replace`], but a file that exists is an error and stays as it is.
pub fn create(path: &Path, content: &[u8]) -> Result<(), FileError> {
    write(path, content, |draft| draft.persist_noclobber(path))
}

fn write(
    path: &Path,
    content: &[u8],
    publish: impl FnOnce(NamedTempFile) -> Result<File, tempfile::PersistError>,
) -> Result<(), FileError> {
    let directory = directory_of(path);
    let steps = || {
        // Opened first, so that a missing directory is not reported under the draft's random name.
        let entries = File::open(directory)?;
        let mut draft = NamedTempFile::new_in(directory)?;
        draft.write_all(content)?;
        draft.as_file().sync_all()?;
        publish(draft)?;
        entries.sync_all()
    };
    steps().map_err(|cause| FileError::new(path, cause))
}

/// The directory that holds `path`.
pub fn directory_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
