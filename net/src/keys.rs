//! Key files: the 32 bytes of an Ed25519 seed, as one line of hexadecimal digits.

use std::path::Path;

use hamava_protocol::SecretKey;

use crate::files::{self, FileError};
use crate::text;

/// A text is not a secret key. The error never repeats the text.
#[derive(Debug, thiserror::Error)]
#[error("expected a secret key of 64 hexadecimal digits, as `hamava keygen` writes it")]
pub struct NotAKey;

/// Bytes from the operating system's random source.
pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("the operating system has a random source");
    bytes
}

/// A new key.
pub fn generate() -> SecretKey {
    SecretKey::from_seed(random())
}

/// The content of a key file.
pub fn format_secret(key: &SecretKey) -> String {
    hex::encode(key.seed()) + "\n"
}

/// The key in the content of a key file.
pub fn parse_secret(text: &str) -> Result<SecretKey, NotAKey> {
    let mut seed = [0; 32];
    hex::decode_to_slice(text.trim(), &mut seed).map_err(|_| NotAKey)?;
    Ok(SecretKey::from_seed(seed))
}

/// Reads a key file.
pub fn read_secret(path: impl AsRef<Path>) -> Result<SecretKey, FileError> {
    parse_secret(&text::read(&path)?).map_err(|cause| FileError::invalid(path.as_ref(), cause))
}

/// Durably writes a new key file that only its owner may read. It never replaces a file, since that may be a key.
pub fn write_secret(path: impl AsRef<Path>, key: &SecretKey) -> Result<(), FileError> {
    files::create(path.as_ref(), format_secret(key).as_bytes())
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;
    use std::{fs, io};

    use super::*;

    #[test]
    fn a_key_file_is_private_and_never_replaced() {
        let directory = tempfile::tempdir().unwrap();
        let (path, key) = (directory.path().join("key"), generate());
        write_secret(&path, &key).unwrap();
        assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
        assert_eq!(write_secret(&path, &generate()).unwrap_err().kind(), io::ErrorKind::AlreadyExists);
        assert_eq!(read_secret(&path).unwrap().public(), key.public());
        assert_eq!(fs::read_dir(directory.path()).unwrap().count(), 1);
    }

    #[test]
    fn a_damaged_key_file_is_named_and_not_quoted() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("admin.key");
        fs::write(&path, "c0ffee").unwrap();
        let message = read_secret(&path).unwrap_err().to_string();
        assert!(message.contains("admin.key: expected a secret key") && !message.contains("c0ffee"), "{message}");
    }
}
