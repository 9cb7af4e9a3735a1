//! The bound on the outcomes of one key.

use super::*;
use crate::execution::reply_cache::BYTES_PER_CLASS;

impl Rig {
    fn bytes_of_outcomes(&self) -> u64 {
        let mut bytes = 0;
        let count = &mut |key: &[u8], value: Bytes| {
            bytes += if b"okq".contains(&key[1]) { (key.len() + value.len()) as u64 } else { 0 };
            true
        };
        self.store.scan(keys::REPLICATED.0, keys::REPLICATED.1, count).unwrap();
        bytes
    }

    fn expiring(&self, signer: u8, nonce: u128, expiry: u64, operations: Vec<Bytes>) -> Bundle {
        Bundle::sign(&self.genesis.network(), &key(signer), nonce, Round(expiry), &Payload::Operations(operations))
    }
}

#[test]
fn large_results_make_room_and_their_bundles_still_execute_once() {
    let mut rig = Rig::at_version_2();
    let other = rig.expiring(12, 0, 20, vec![vec![1].into()]);
    let bundles: Vec<Bundle> = (0..12).map(|it| rig.expiring(11, 0, 30 + it, vec![vec![4].into()])).collect();
    assert_eq!(rig.execute(std::slice::from_ref(&other)), [12]);
    bundles.chunks(2).for_each(|pair| assert_eq!(rig.execute(pair), [11, 11]));

    assert!(rig.bytes_of_outcomes() < BYTES_PER_CLASS + (2 << 20));
    let is_kept = |bundle: &Bundle| rig.executor.outcome(bundle.id()).unwrap().unwrap().outcome.is_some();
    assert_eq!([&other, &bundles[0], &bundles[11]].map(is_kept), [true, false, true]);
    assert_eq!(rig.execute(&bundles), []);
    while rig.executor.round() < Round(42) {
        rig.execute(&[]);
    }
    assert_eq!(rig.bytes_of_outcomes(), 0);
}

#[test]
fn small_outcomes_make_room_by_raising_a_floor_that_only_their_key_has() {
    let mut rig = Rig::at_version_2();
    // Each empty result takes four bytes.
    let (operations, expiries) = (vec![Bytes::from(vec![0]); 1000], 50..60);
    let bundle = |nonce: u64| rig.expiring(11, nonce.into(), expiries.start + nonce / 900, operations.clone());
    let bundles: Vec<Bundle> = (0..9000).map(bundle).collect();
    bundles.chunks(900).for_each(|batch| assert_eq!(rig.outcomes(batch).len(), 900));

    assert!(rig.bytes_of_outcomes() < BYTES_PER_CLASS + 4096);
    assert!(bundles[..900].iter().all(|it| rig.executor.outcome(it.id()).unwrap().is_none()));
    assert_eq!(rig.outcomes(&bundles), []);
    let fresh =
        [(11, expiries.end), (12, expiries.start)].map(|(key, expiry)| rig.expiring(key, 0, expiry, Vec::new()));
    assert_eq!(rig.execute(&fresh), [11, 12]);
}
