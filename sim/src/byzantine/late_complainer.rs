//! A leader that provokes a true complaint against another cluster, and replays it after that cluster has answered.
//! It keeps a batch from the other cluster, which so has no reason to run the round until the complaint arrives.

use hamava_protocol::wire::Message;
use hamava_protocol::{Digest, PublicKey, Round};

use super::{Behaviour, Env};
use crate::Kind;

#[derive(Default)]
pub(super) struct LateComplainer {
    withheld: Vec<(PublicKey, Message)>,
    /// The round of the last complaint. It withholds only later ones.
    complained: Round,
}

impl Behaviour for LateComplainer {
    fn send(&mut self, env: &mut Env<'_>, to: PublicKey, message: Message) -> Option<Message> {
        match &message {
            Message::RemoteComplaint(accusation) if accusation.votes.ballot.slot.round > self.complained => {
                let ballot = accusation.votes.ballot;
                self.complained = ballot.slot.round;
                env.messages.append(&mut self.withheld);
                let at = env.now + env.plan.config.leader_timeout + env.rng.millis(300..=1500);
                let accused = env.registry.open.iter().filter(|cluster| Digest::of(cluster) == ballot.digest);
                let members = accused.flat_map(|cluster| env.registry.newest(*cluster).keys());
                env.held.extend(members.map(|member| (at, member, message.clone())));
            }
            Message::Inter(certified) if certified.batch.round > self.complained => {
                self.withheld.push((to, message));
                return None;
            }
            _ if Kind::of(&message) == Kind::Beacon && env.is_remote(to) && !self.withheld.is_empty() => return None,
            _ => {}
        }
        Some(message)
    }
}
