//! A segment of the log, and the records in it.

use bytes::Bytes;
use hamava_protocol::Time;
use hamava_replica::check_log_segment;

use crate::recording::RECORDING;
use crate::world::{self, MemoryLog};
use crate::{join, split, tagged};

const SALT: [u8; 8] = [7; 8];
const HEADER_BYTES: usize = 32;

/// Any bytes are a segment with a sound beginning, or are refused. A replica starts from any records or says why not.
pub fn check(input: &[u8]) {
    let Some((kind, bytes)) = input.split_first() else { return };
    match kind % 3 {
        0 => check_segment(bytes),
        1 => check_segment(&checksummed(split(bytes))),
        _ => {
            let log = MemoryLog::new(split(bytes).map(Bytes::copy_from_slice).collect());
            if let Ok(mut node) = world::start(1, log) {
                let _damage_is_an_error = node.flush(Time::default(), &mut drop);
            }
        }
    }
}

fn check_segment(segment: &[u8]) {
    if let Some(end) = check_log_segment(segment) {
        assert_eq!(check_log_segment(&segment[..end]), Some(end), "cutting off a torn tail changes the rest");
    }
}

/// A segment whose checksums are right, since no mutation finds those. Each part is a frame's length, its synced
/// position, and its record.
fn checksummed<'a>(parts: impl Iterator<Item = &'a [u8]>) -> Vec<u8> {
    let crc = |bytes: &[u8]| crc32fast::hash(bytes).to_le_bytes();
    let mut segment = [&b"hamavalg\x01\0\0\0"[..], &[0; 8], &SALT].concat();
    segment.extend(crc(&segment));
    for (fields, record) in parts.filter_map(<[u8]>::split_first_chunk::<12>) {
        let frame = [&fields[..4], &crc(record), &fields[4..]].concat();
        let checksum = crc(&[&frame[..], &(segment.len() as u64).to_le_bytes(), &SALT].concat());
        segment.extend([&frame[..], &checksum, record].concat());
    }
    segment
}

/// A short segment, and the log of a replica.
pub fn samples() -> Vec<Vec<u8>> {
    let part = |record: &str| {
        [&(record.len() as u32).to_le_bytes()[..], &(HEADER_BYTES as u64).to_le_bytes(), record.as_bytes()].concat()
    };
    let parts = join(["one", "", "three"].map(part));
    let segment = checksummed(split(&parts));
    assert_eq!(check_log_segment(&segment), Some(segment.len()), "this is no longer the log's format");
    let logs = [4, 16, usize::MAX].map(|count| tagged(2, &join(RECORDING.records.iter().take(count))));
    [tagged(0, &segment), tagged(1, &parts)].into_iter().chain(logs).collect()
}
