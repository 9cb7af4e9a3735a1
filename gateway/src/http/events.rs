//! Changes as the text of server-sent events.
//!
//! JSON for a large value is costly, and a watcher needs it whether it reads or not. So the watchers of one change
//! share the work, or enough of them would take the processor from all other callers.

use std::collections::VecDeque;
use std::io::Write;
use std::sync::Mutex;

use bytes::Bytes;
use hamava_client::kv::Change;

use super::json::EntryJson;
use crate::lock;

/// The text of a change is kept if its value has at least this size.
const MIN_KEPT_VALUE_BYTES: usize = 16 << 10;
const MAX_KEPT_BYTES: usize = 16 << 20;

#[derive(Default)]
pub struct Events {
    /// Oldest first.
    kept: Mutex<VecDeque<(Change, Bytes)>>,
}

impl Events {
    pub fn encode(&self, changes: &[Change]) -> Bytes {
        let is_large = |change: &Change| change.entry.value.len() >= MIN_KEPT_VALUE_BYTES;
        if let [change] = changes
            && is_large(change)
        {
            return self.shared(change);
        }
        let mut text = Vec::new();
        for change in changes {
            if is_large(change) { text.extend_from_slice(&self.shared(change)) } else { write(&mut text, change) }
        }
        text.into()
    }

    fn shared(&self, change: &Change) -> Bytes {
        let place = |change: &Change| (change.entry.mod_revision, change.index);
        let found = lock(&self.kept).iter().rfind(|(kept, _)| place(kept) == place(change)).cloned();
        if let Some((_, text)) = found.filter(|(kept, _)| kept.entry == change.entry) {
            return text;
        }
        let mut text = Vec::new();
        write(&mut text, change);
        let text = Bytes::from(text.into_boxed_slice());
        let mut kept = lock(&self.kept);
        kept.push_back((Change { previous: None, ..change.clone() }, text.clone()));
        let mut bytes: usize = kept.iter().map(size).sum();
        while bytes > MAX_KEPT_BYTES
            && let Some(oldest) = kept.pop_front()
        {
            bytes -= size(&oldest);
        }
        text
    }
}

fn size((change, text): &(Change, Bytes)) -> usize {
    change.entry.key.len() + change.entry.value.len() + text.len()
}

fn write(text: &mut Vec<u8>, change: &Change) {
    let kind = if change.is_delete() { "delete" } else { "put" };
    // Writing to a vector cannot fail.
    let _ = write!(text, "event: {kind}\nid: {}.{}\ndata: ", change.entry.mod_revision, change.index + 1);
    let _ = serde_json::to_writer(&mut *text, &EntryJson { entry: &change.entry, with_value: true });
    text.extend(b"\n\n");
}

#[cfg(test)]
mod tests {
    use hamava_client::kv::Entry;

    use super::*;

    fn put(mod_revision: i64, byte: u8, size: usize) -> Change {
        let entry =
            Entry { key: "k".into(), value: vec![byte; size].into(), mod_revision, version: 1, ..Entry::default() };
        Change { entry, index: 0, previous: None }
    }

    #[test]
    fn a_large_change_is_encoded_once_and_never_taken_for_another() {
        let (events, large) = (Events::default(), MIN_KEPT_VALUE_BYTES);
        let first = events.encode(&[put(1, b'a', large)]);
        assert_eq!(events.encode(&[put(1, b'a', large)]).as_ptr(), first.as_ptr());

        let changes = [put(1, b'a', large), put(1, b'b', large), put(2, b'a', 1), put(3, b'a', large)];
        let mut expected = Vec::new();
        changes.iter().for_each(|change| write(&mut expected, change));
        assert!(events.encode(&changes) == expected);
    }

    #[test]
    fn the_oldest_texts_make_room() {
        let events = Events::default();
        (1..=10).for_each(|revision| drop(events.encode(&[put(revision, b'a', 1_000_000)])));
        let kept: Vec<_> = lock(&events.kept).iter().map(|(change, _)| change.entry.mod_revision).collect();
        assert_eq!(kept, Vec::from_iter(3..=10));
    }
}
