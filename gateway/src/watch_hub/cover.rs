//! A few key ranges that cover many.

use bytes::Bytes;
use hamava_client::kv::KeyRange;
use hamava_client::kv::limits::MAX_KEY_BYTES;

/// The most ranges in a cover. With the longest keys, that many still fit one query.
const MAX_RANGES: usize = 64;

/// At most [`MAX_RANGES`] ranges that hold every key of `ranges`, and few others.
pub fn cover<'a>(ranges: impl Iterator<Item = &'a KeyRange>) -> Vec<KeyRange> {
    let mut spans: Vec<(Bytes, Option<Bytes>)> = ranges.map(|keys| (keys.start.clone(), keys.limit())).collect();
    spans.sort_unstable();
    spans.dedup_by(|(start, end), (_, reach)| {
        let touches = reach.as_ref().is_none_or(|reach| *start <= *reach);
        if touches {
            *reach = reach.take().zip(end.take()).map(|(a, b)| a.max(b));
        }
        touches
    });
    // The gaps to keep are the widest: those whose two sides have the least in common.
    let shared = |gap: usize| {
        let before = spans[gap - 1].1.as_deref().unwrap_or_default();
        before.iter().zip(&spans[gap].0).take_while(|(a, b)| a == b).count()
    };
    let mut cuts: Vec<usize> = (1..spans.len()).collect();
    cuts.sort_by_cached_key(|gap| shared(*gap));
    cuts.truncate(MAX_RANGES - 1);
    cuts.extend([0, spans.len()]);
    cuts.sort_unstable();
    cuts.dedup();
    let join = |cut: &[usize]| {
        let end = spans[cut[1] - 1].1.clone().filter(|end| end.len() <= MAX_KEY_BYTES + 1);
        KeyRange { start: spans[cut[0]].0.clone(), end: end.unwrap_or(Bytes::from_static(&[0])) }
    };
    cuts.windows(2).map(join).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn many_watched_keys_are_covered_without_the_busy_prefix_between_them() {
        let keys = (0..1000).map(|number| format!("{}/{number}", ["config", "services"][number % 2]));
        let ranges: Vec<_> = keys.map(KeyRange::key).collect();
        let cover = cover(ranges.iter());
        let covered = |key: &[u8]| cover.iter().any(|keys| keys.contains(key));
        assert_eq!(cover.len(), MAX_RANGES);
        assert!(ranges.iter().all(|keys| covered(&keys.start)));
        assert!(!covered(b"orders/1"));
    }

    #[test]
    fn overlapping_and_endless_ranges_merge() {
        let range = |start: &'static str, end: &'static str| KeyRange { start: start.into(), end: end.into() };
        let ranges = [range("x", "\0"), range("a", "d"), range("y", ""), range("b", "c"), range("d", "e")];
        assert_eq!(cover(ranges.iter()), [range("a", "e"), range("x", "\0")]);
        assert_eq!(cover([].iter()), []);
    }
}
