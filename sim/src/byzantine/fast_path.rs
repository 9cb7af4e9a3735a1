//! A member that aims at each rule of the fast path.

use hamava_protocol::wire::{Consensus, FastPath, FastReport, Message, Reply};
use hamava_protocol::{Batch, PublicKey, Slot, View};

use super::{Behaviour, Env, Salt, proposal};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Abuse {
    /// Reports no lock, to a new leader or as one.
    DenyVote,
    /// Holds each fast vote for about as long as the leader waits.
    VoteLate,
    /// Shows one member an empty batch, and is silent otherwise.
    ProposeToOne,
    /// Proposes on the fast path in every view, settled or not.
    ProposeInAnyView,
}

pub(super) struct Abuser(Abuse);

impl Abuser {
    pub fn new(salt: Salt, variant: Option<u8>) -> Self {
        let all = [Abuse::DenyVote, Abuse::VoteLate, Abuse::ProposeToOne, Abuse::ProposeInAnyView];
        Self(all[variant.map_or(salt.variant(all.len() as u64), u64::from) as usize])
    }
}

impl Behaviour for Abuser {
    fn send(&mut self, env: &mut Env<'_>, to: PublicKey, message: Message) -> Option<Message> {
        let Message::Consensus(slot, mut step) = message else { return Some(message) };
        let denial = || FastReport::sign(env.network, env.key, slot, None);
        match (self.0, &mut step) {
            (Abuse::DenyVote, Consensus::FastPath(FastPath::Report(report, batch))) => {
                (**report, *batch) = (denial(), None);
            }
            (Abuse::DenyVote, Consensus::FastPath(FastPath::Release(reports))) => {
                reports.iter_mut().filter(|it| it.signer == env.key.public()).for_each(|own| *own = denial());
            }
            (Abuse::VoteLate, Consensus::FastPath(FastPath::Vote(_))) => {
                let until = env.now + env.rng.millis(0..=14);
                return env.hold(until, to, Message::Consensus(slot, step));
            }
            (Abuse::ProposeToOne, _) => return None,
            (Abuse::ProposeInAnyView, other) => {
                if let Some(batch) = proposal(other).filter(|batch| !batch.reconfigures).cloned() {
                    *other = Consensus::FastPath(FastPath::Propose(batch));
                }
            }
            _ => {}
        }
        Some(Message::Consensus(slot, step))
    }

    fn reply(&mut self, _: &mut Env<'_>, reply: Reply) -> Option<Reply> {
        (self.0 != Abuse::ProposeToOne).then_some(reply)
    }

    fn tick(&mut self, env: &mut Env<'_>) {
        let (members, cluster, round) = (env.members(), env.cluster, env.registry.executed.next());
        if self.0 == Abuse::ProposeToOne && members.leader(View(0)).key == env.key.public() {
            let slot = Slot { cluster, epoch: members.epoch, round, view: View(0) };
            let step = FastPath::Propose(Batch { cluster, round, reconfigures: false, bundles: Vec::new() });
            env.messages.push((members.leader(View(2)).key, Message::Consensus(slot, Consensus::FastPath(step))));
        }
    }
}
