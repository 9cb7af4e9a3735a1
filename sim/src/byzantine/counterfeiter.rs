//! A replica that invents a write in the authority's name, and spoils the signatures of true bundles. No digest
//! covers those signatures, so a spoilt bundle passes for the true one wherever it is not checked.

use bytes::Bytes;
use hamava_kv::Command;
use hamava_protocol::codec::{decode, encode};
use hamava_protocol::wire::{BftSmart, Consensus, FastPath, HotStuff, Message, SyncResponse};
use hamava_protocol::{Batch, Bundle, NetworkId, Payload, PublicKey, Round, SecretKey};

use super::{Behaviour, Env, proposal};
use crate::application::Operation;
use crate::workload;

pub(super) struct Counterfeiter;

/// A write that no client asked for, under the authority's name and this replica's signature.
pub(super) fn counterfeit(env: &mut Env<'_>) -> Bundle {
    counterfeit_with(env.network, env.key, env.rng.roll().into(), env.registry.executed + 4)
}

pub(super) fn counterfeit_with(network: &NetworkId, key: &SecretKey, nonce: u128, expiry: Round) -> Bundle {
    let put = Operation { id: u64::MAX, command: Command::Put(workload::put(0)), padding: Bytes::new() };
    let payload = Payload::Operations(vec![encode(&put).into()]);
    let mut bytes = encode(&Bundle::sign(network, key, nonce, expiry, &payload));
    bytes[..32].copy_from_slice(&network.authority.0);
    decode(&bytes).expect("a bundle starts with its signer")
}

fn spoil(bundle: &mut Bundle) {
    let mut bytes = encode(bundle);
    let signature = bytes.len() - 64;
    bytes[signature..].fill(7);
    *bundle = decode(&bytes).expect("a bundle ends with its signature");
}

fn batches(message: &mut Message) -> Vec<&mut Batch> {
    match message {
        Message::Consensus(_, Consensus::HotStuff(HotStuff::NewView(Some(prepared)))) => vec![&mut prepared.batch],
        Message::Consensus(_, Consensus::BftSmart(BftSmart::StopData(_, Some(batch)))) => vec![batch],
        Message::Consensus(_, Consensus::FastPath(FastPath::Report(_, Some(batch)))) => vec![batch],
        Message::Consensus(_, step) => proposal(step).into_iter().collect(),
        Message::Inter(certified) | Message::Local(certified) => vec![&mut certified.batch],
        Message::Answer(SyncResponse::Rounds(page)) => page.iter_mut().map(|certified| &mut certified.batch).collect(),
        _ => Vec::new(),
    }
}

impl Behaviour for Counterfeiter {
    fn send(&mut self, env: &mut Env<'_>, _: PublicKey, mut message: Message) -> Option<Message> {
        match &mut message {
            Message::Forward { bundle, .. } => spoil(bundle),
            Message::Consensus(slot, step) if slot.round.0 % 5 == 4 => {
                proposal(step).into_iter().for_each(|batch| batch.bundles.push(counterfeit(env)));
            }
            other if env.rng.chance(40) => {
                batches(other).into_iter().flat_map(|batch| &mut batch.bundles).for_each(spoil)
            }
            _ => {}
        }
        Some(message)
    }

    fn tick(&mut self, env: &mut Env<'_>) {
        let (to, overdue) = (env.any_member(env.cluster), env.rng.chance(50));
        let bundle = counterfeit(env);
        env.messages.push((to, Message::Forward { bundle, overdue }));
    }
}
