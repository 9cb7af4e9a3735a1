//! The only source of chance.

use std::ops::RangeInclusive;
use std::time::Duration;

use hamava_protocol::SecretKey;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{Rng, SeedableRng};

/// A seeded generator that gives the same numbers on every platform.
#[derive(Clone, Debug)]
pub struct SimRng(Xoshiro256PlusPlus);

impl SimRng {
    /// The generator for `seed`.
    pub fn new(seed: u64) -> Self {
        Self(Xoshiro256PlusPlus::seed_from_u64(seed))
    }

    /// Any number.
    pub fn roll(&mut self) -> u64 {
        self.0.next_u64()
    }

    /// A number in `range`. The ranges here are so small that the remainder's bias does not matter.
    pub fn within(&mut self, range: RangeInclusive<u64>) -> u64 {
        range.start() + self.roll() % (range.end() - range.start() + 1)
    }

    /// An index into `len` items.
    pub fn below(&mut self, len: usize) -> usize {
        (self.roll() % len as u64) as usize
    }

    /// True `percent` times in a hundred.
    pub fn chance(&mut self, percent: u64) -> bool {
        percent > 0 && self.roll() % 100 < percent
    }

    /// One of `items`, which must not be empty.
    pub fn pick<T: Copy>(&mut self, items: &[T]) -> T {
        items[self.below(items.len())]
    }

    /// A span of so many milliseconds, to the microsecond.
    pub fn millis(&mut self, range: RangeInclusive<u64>) -> Duration {
        Duration::from_micros(self.within(range.start() * 1000..=range.end() * 1000))
    }

    /// A fresh key.
    pub fn key(&mut self) -> SecretKey {
        SecretKey::from_seed(std::array::from_fn(|_| self.roll() as u8))
    }

    /// An independent generator.
    pub fn fork(&mut self) -> Self {
        Self::new(self.roll())
    }
}
