//! YCSB's choice of keys and operations, cheap enough to share a core with the store that it measures.

use bytes::Bytes;
use rand::rngs::SmallRng;
use rand::{Rng, RngExt, SeedableRng};
use rand_distr::{Distribution, Zipf};

use super::{Popularity, Settings};

/// YCSB's constant.
const SKEW: f64 = 0.99;
/// Values are slices of one random buffer, this much longer than a value. That is too long for a store's block
/// compression to profit from the overlap.
const POOL_BYTES: usize = 8 << 20;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Operation {
    Read(Bytes),
    /// Writes a value under a key.
    Write(Bytes, Bytes),
    Delete(Bytes),
}

/// What requests are drawn from.
pub(super) struct Workload {
    prefix: String,
    keys: u64,
    zipf: Option<Zipf<f64>>,
    read_share: f64,
    /// Of the writes.
    delete_share: f64,
    pool: Bytes,
    value_bytes: usize,
}

impl Workload {
    pub(super) fn new(settings: &Settings) -> anyhow::Result<Self> {
        let mut pool = vec![0; POOL_BYTES + settings.value_bytes];
        SmallRng::seed_from_u64(settings.seed).fill_bytes(&mut pool);
        let zipfian = settings.distribution == Popularity::Zipfian;
        Ok(Self {
            prefix: settings.prefix.clone(),
            keys: settings.keys,
            zipf: zipfian.then(|| Zipf::new(settings.keys as f64, SKEW)).transpose()?,
            read_share: settings.reads / 100.0,
            delete_share: settings.deletes / 100.0,
            pool: pool.into(),
            value_bytes: settings.value_bytes,
        })
    }

    pub(super) fn draw(&self, rng: &mut SmallRng) -> Operation {
        let rank = match &self.zipf {
            Some(zipf) => zipf.sample(rng) as u64 - 1,
            None => rng.random_range(0..self.keys),
        };
        if rng.random_bool(self.read_share) {
            Operation::Read(self.key(rank))
        } else if self.delete_share > 0.0 && rng.random_bool(self.delete_share) {
            Operation::Delete(self.key(rank))
        } else {
            self.write(rank, rng)
        }
    }

    /// A request that changes nothing, to see that a target serves.
    pub(super) fn probe(&self) -> Operation {
        Operation::Read(self.key(0))
    }

    pub(super) fn write(&self, rank: u64, rng: &mut SmallRng) -> Operation {
        let start = rng.random_range(0..POOL_BYTES);
        Operation::Write(self.key(rank), self.pool.slice(start..start + self.value_bytes))
    }

    /// An odd factor permutes the integers, so the popular keys are distinct and do not sit side by side.
    fn key(&self, rank: u64) -> Bytes {
        format!("{}{:016x}", self.prefix, rank.wrapping_mul(0x9e37_79b9_7f4a_7c15)).into()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    #[test]
    fn the_default_load_is_mostly_reads_of_a_few_keys() {
        let settings = Settings { keys: 1000, ..Settings::default() };
        let workload = Workload::new(&settings).unwrap();
        let mut rng = SmallRng::seed_from_u64(1);
        let (mut reads, mut hits) = (0, HashMap::<Bytes, u32>::new());
        for _ in 0..50_000 {
            let key = match workload.draw(&mut rng) {
                Operation::Read(key) => {
                    reads += 1;
                    key
                }
                Operation::Write(key, value) => {
                    assert_eq!(value.len(), 1024);
                    key
                }
                Operation::Delete(_) => panic!("the default load deletes nothing"),
            };
            *hits.entry(key).or_default() += 1;
        }
        assert!((42_000..43_000).contains(&reads), "{reads} reads");
        assert!((950..=1000).contains(&hits.len()), "{} keys", hits.len());
        // The first rank has 1 / sum(k^-0.99), or 12.9%, of the weight.
        assert!((6_100..6_800).contains(&hits[&workload.key(0)]));
    }

    #[test]
    fn deletes_are_a_share_of_the_writes() {
        let workload = Workload::new(&Settings { reads: 50.0, deletes: 20.0, ..Settings::default() }).unwrap();
        let mut rng = SmallRng::seed_from_u64(1);
        let deletes = (0..20_000).filter(|_| matches!(workload.draw(&mut rng), Operation::Delete(_))).count();
        assert!((1_800..2_200).contains(&deletes), "{deletes} deletes");
    }
}
