//! Text files that people edit, whatever their editor saved.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use crate::files::FileError;

/// The largest text file. It stops a wrong path, such as a device's, from filling the memory.
const MAX_BYTES: usize = 4 << 20;

/// Bytes are not text.
#[derive(Debug, thiserror::Error)]
#[error("expected text in UTF-8 or UTF-16")]
pub struct NotText;

/// Reads a file as [`decode`] does.
pub fn read(path: impl AsRef<Path>) -> Result<String, FileError> {
    let (path, mut bytes) = (path.as_ref(), Vec::new());
    File::open(path)
        .and_then(|file| file.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes))
        .map_err(|cause| FileError::new(path, cause))?;
    if bytes.len() > MAX_BYTES {
        return Err(FileError::invalid(path, format!("expected a text file of at most {} MiB", MAX_BYTES >> 20)));
    }
    decode(&bytes).map_err(|cause| FileError::invalid(path, cause))
}

/// The text in UTF-8 or UTF-16 bytes, without a byte order mark and with `\n` for each `\r\n`.
pub fn decode(bytes: &[u8]) -> Result<String, NotText> {
    // Without a mark, UTF-16 shows in the zero half of an ASCII first character, as YAML also assumes.
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.into()).map_err(|_| NotText)?,
    };
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n"))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, NotText> {
    let (pairs, []) = bytes.as_chunks() else {
        return Err(NotText);
    };
    char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<_, _>>().map_err(|_| NotText)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_to_save_a_text_reads_the_same() {
        let clean = "name: zürich-𝟘\nport: 1\n";
        for mark in ["", "\u{feff}"] {
            for newline in ["\n", "\r\n"] {
                let text = format!("{mark}{}", clean.replace('\n', newline));
                let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
                let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
                for bytes in [text.into_bytes(), little, big] {
                    assert_eq!(decode(&bytes).unwrap(), clean);
                }
            }
        }
    }

    #[test]
    fn what_is_not_text_is_refused() {
        assert!(decode(b"\xc3\x28").is_err());
        assert!(decode(b"\xff\xfea").is_err());
        assert!(read("/dev/zero").unwrap_err().to_string().contains("at most 4 MiB"));
    }
}
