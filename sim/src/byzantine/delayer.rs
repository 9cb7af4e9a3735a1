//! Leaders that withhold nothing, and send each thing just before a timer would blame them.

use std::time::Duration;

use hamava_protocol::wire::Message;
use hamava_protocol::{PublicKey, Slot};

use super::{Behaviour, Env, Salt};
use crate::Kind;

/// Holds each proposal, and all that follows it in its slot, for so many percent of the leader's timeout.
pub(super) struct ProposalDelayer {
    percent: u32,
    held: Option<(Slot, Duration)>,
}

impl ProposalDelayer {
    pub fn new(percent: u32) -> Self {
        Self { percent, held: None }
    }
}

impl Behaviour for ProposalDelayer {
    fn send(&mut self, env: &mut Env<'_>, to: PublicKey, message: Message) -> Option<Message> {
        let Message::Consensus(slot, _) = message else { return Some(message) };
        if Kind::of(&message) == Kind::Proposal && self.held.is_none_or(|(held, _)| held != slot) {
            self.held = Some((slot, env.now + env.plan.config.leader_timeout * self.percent / 100));
        }
        match self.held {
            Some((held, until)) if held == slot && env.now < until => env.hold(until, to, message),
            _ => Some(message),
        }
    }
}

/// Holds all that it sends to other clusters for most of their timeout, lets the rounds run for a while, and begins
/// again.
pub(super) struct ExportDelayer(pub Salt);

impl Behaviour for ExportDelayer {
    fn send(&mut self, env: &mut Env<'_>, to: PublicKey, message: Message) -> Option<Message> {
        let hold = env.plan.config.remote_timeout * 85 / 100;
        let period = hold + Duration::from_millis(500 + self.0.variant(1000));
        let phase = Duration::from_nanos((env.now.as_nanos() % period.as_nanos()) as u64);
        if env.is_remote(to) && phase + hold >= period {
            return env.hold(env.now + period - phase, to, message);
        }
        Some(message)
    }
}
