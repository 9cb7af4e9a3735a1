//! The bytes of a log segment, and how to tell a torn tail from damage. Nothing here touches a file.
//!
//! ```text
//! segment: magic[8] version:u32 base:u64 salt:u64 crc:u32 frame*
//! frame:   length:u32 record_crc:u32 synced:u64 crc:u32 record[length]
//! ```
//!
//! Numbers are little-endian. A frame's own checksum also covers its position and the segment's random salt, so
//! neither what a recycled file held before nor a value that a client wrote can pass for a frame.

use hamava_protocol::limits::MAX_FRAME_BYTES;

const MAGIC: &[u8; 8] = b"hamavalg";
const VERSION: u32 = 1;
pub(super) const HEADER_BYTES: usize = 32;
pub(super) const FRAME_BYTES: usize = 20;

/// In place of a length: the log ends here. The next record overwrites this frame.
pub(super) const END: u32 = u32::MAX;
/// In place of a length: the log goes on in the next segment.
pub(super) const CONTINUED: u32 = u32::MAX - 1;

/// Why a segment cannot be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Flaw {
    #[error("the segment's header is wrong")]
    Header,
    #[error("the segment has format {0}, and this version reads format {VERSION}")]
    Version(u32),
    #[error("the record at byte {0} had been synced, and now fails its checksum or is missing")]
    Record(u64),
    #[error("the segment that follows this one is missing")]
    Successor,
}

/// What identifies a segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Header {
    /// The position of the file's first byte.
    pub base: u64,
    pub salt: u64,
}

/// What precedes a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Frame {
    pub length: u32,
    pub record_crc: u32,
    /// All before this position was durable when the frame was written.
    pub synced: u64,
}

/// The sound part of a segment, in bytes from the start of its file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Extent {
    /// Where its last whole record ends.
    pub end: usize,
    /// Up to where it is known to have been synced.
    pub synced: usize,
}

fn field<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}

impl Header {
    pub fn encode(self) -> Vec<u8> {
        let mut bytes =
            [&MAGIC[..], &VERSION.to_le_bytes(), &self.base.to_le_bytes(), &self.salt.to_le_bytes()].concat();
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        bytes
    }

    /// The header of the segment whose name says that it starts at `base`.
    pub fn decode(bytes: &[u8], base: u64) -> Result<Self, Flaw> {
        let bytes = bytes.get(..HEADER_BYTES).filter(|bytes| bytes.starts_with(MAGIC)).ok_or(Flaw::Header)?;
        if let Some(version) = field(bytes, 8).map(u32::from_le_bytes).filter(|version| *version != VERSION) {
            return Err(Flaw::Version(version));
        }
        let header = Self { base, salt: field(bytes, 20).map(u64::from_le_bytes).ok_or(Flaw::Header)? };
        // The bound on the base keeps every later sum from overflowing.
        (header.encode() == bytes && base < 1 << 62).then_some(header).ok_or(Flaw::Header)
    }

    pub fn encode_frame(self, position: u64, frame: Frame) -> [u8; FRAME_BYTES] {
        let mut bytes = [0; FRAME_BYTES + 12];
        bytes[..4].copy_from_slice(&frame.length.to_le_bytes());
        bytes[4..8].copy_from_slice(&frame.record_crc.to_le_bytes());
        bytes[8..16].copy_from_slice(&frame.synced.to_le_bytes());
        bytes[16..24].copy_from_slice(&position.to_le_bytes());
        bytes[24..].copy_from_slice(&self.salt.to_le_bytes());
        let crc = crc32fast::hash(&bytes);
        bytes[16..20].copy_from_slice(&crc.to_le_bytes());
        std::array::from_fn(|index| bytes[index])
    }

    /// The frame at the start of `bytes`, if one was written at `position`.
    pub fn decode_frame(self, position: u64, bytes: &[u8]) -> Option<Frame> {
        let synced = u64::from_le_bytes(field(bytes, 8)?);
        if synced <= self.base || synced > position {
            return None;
        }
        let (length, record_crc) = (u32::from_le_bytes(field(bytes, 0)?), u32::from_le_bytes(field(bytes, 4)?));
        let frame = Frame { length, record_crc, synced };
        bytes.starts_with(&self.encode_frame(position, frame)).then_some(frame)
    }

    /// Checks a whole segment. `successor` is the base of the next one, before which everything was synced.
    ///
    /// A crash can leave any mixture of the writes since the last sync. So a bad frame is a torn tail, unless a frame
    /// behind it says that a sync had covered it.
    pub fn check(self, bytes: &[u8], successor: Option<u64>) -> Result<Extent, Flaw> {
        let frame_at = |offset: usize| self.decode_frame(self.base + offset as u64, bytes.get(offset..)?);
        let mut extent = Extent { end: HEADER_BYTES, synced: HEADER_BYTES };
        while let Some(frame) = frame_at(extent.end) {
            if frame.length == CONTINUED && successor.is_none() {
                return Err(Flaw::Successor);
            }
            extent.synced = (frame.synced - self.base) as usize;
            let start = extent.end + FRAME_BYTES;
            match frame.record_bytes().and_then(|length| bytes.get(start..start + length)) {
                Some(record) if crc32fast::hash(record) == frame.record_crc => extent.end = start + record.len(),
                _ => break,
            }
        }
        let end = self.base + extent.end as u64;
        match successor {
            Some(next) if next == end => Ok(extent),
            Some(_) if frame_at(extent.end).is_some_and(|frame| frame.length >= CONTINUED) => Err(Flaw::Successor),
            None if !(extent.end..bytes.len()).filter_map(frame_at).any(|frame| frame.synced > end) => Ok(extent),
            _ => Err(Flaw::Record(extent.end as u64)),
        }
    }
}

impl Frame {
    /// The length of its record, unless it is a mark.
    pub fn record_bytes(self) -> Option<usize> {
        Some(self.length as usize).filter(|length| *length <= MAX_FRAME_BYTES)
    }
}
