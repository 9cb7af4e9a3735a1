//! The distances that `hamava dev --wan paper` and the experiments imitate.

use std::time::Duration;

const ROUND_TRIPS_MS: [(&str, &str, u64); 3] = [("us", "eu", 148), ("eu", "asia", 134), ("us", "asia", 214)];

/// The round trip from `region` to each other region, as the paper measured it. Other names have none.
pub fn round_trips(region: &str) -> impl Iterator<Item = (&'static str, Duration)> {
    let both_ways = ROUND_TRIPS_MS.into_iter().flat_map(|(a, b, ms)| [(a, b, ms), (b, a, ms)]);
    both_ways.filter(move |(from, ..)| *from == region).map(|(_, to, ms)| (to, Duration::from_millis(ms)))
}
