//! The smallest network, for unit tests. A key goes by its seed.

use crate::node::Context;
use crate::{ClusterId, Engine, Genesis, Member, Membership, SecretKey};

pub const AUTHORITY: u8 = 0;
const MEMBERS: [u8; 4] = [1, 2, 3, 4];

pub fn key(seed: u8) -> SecretKey {
    SecretKey::from_seed([seed; 32])
}

/// One cluster, of `MEMBERS`.
pub fn genesis() -> Genesis {
    let member = |seed: u8| Member { name: seed.to_string(), key: key(seed).public(), address: String::new() };
    let cluster = Membership::new(ClusterId(1), "eu".into(), Engine::HotStuff, MEMBERS.map(member).into());
    let (authority, clusters) = (key(AUTHORITY).public(), vec![cluster.unwrap()]);
    Genesis { authority, name: "test".into(), window: 1, bundle_lifetime: 100, clusters }
}

/// The context of the replica with the key `seed`, at time zero.
pub fn context(seed: u8) -> Context {
    let (network, (config, now, outputs)) = (genesis().network(), Default::default());
    Context {
        network,
        window: 1,
        key: key(seed),
        me: key(seed).public(),
        config,
        now,
        wall_clock: 0,
        outputs,
        tasks: None,
    }
}
