//! What every part of a replica needs: who it is, its settings, the time, and its outputs.

use super::Work;
use crate::wire::{Message, Reply, SyncResponse};
use crate::{
    Config, ConnectionId, Event, Invalid, NetworkId, Output, Peer, PublicKey, SecretKey, Time, Vote, VoteData,
};

pub(crate) struct Context {
    pub network: NetworkId,
    /// `W`.
    pub window: u64,
    pub key: SecretKey,
    pub me: PublicKey,
    pub config: Config,
    pub now: Time,
    /// Seconds since 1970. It decides only whether an approval has expired.
    pub wall_clock: u64,
    /// Held back until the log is synced.
    pub outputs: Vec<Output>,
    /// Work for the host's other threads, or `None` if the node does all work itself.
    pub tasks: Option<Vec<Work>>,
}

impl Context {
    /// Sends `message` to each of `to` but this replica.
    pub fn send(&mut self, to: impl IntoIterator<Item = PublicKey>, message: Message) {
        let to: Vec<PublicKey> = to.into_iter().filter(|key| *key != self.me).collect();
        if !to.is_empty() {
            self.outputs.push(Output::Send(to, message));
        }
    }

    pub fn reply(&mut self, link: ConnectionId, reply: Reply) {
        self.outputs.push(Output::Reply(link, reply));
    }

    pub fn answer(&mut self, to: Peer, answer: SyncResponse) {
        match to {
            Peer::Replica(key) => self.send([key], Message::Answer(answer)),
            Peer::Client(caller) => self.reply(caller.link, Reply::Answer(answer)),
        }
    }

    pub fn reject(&mut self, peer: Peer, why: Invalid) {
        self.outputs.push(Output::Reject(peer, why));
    }

    pub fn report(&mut self, event: Event) {
        self.outputs.push(Output::Event(event));
    }

    pub fn vote(&self, ballot: VoteData) -> Vote {
        Vote::sign(&self.network, &self.key, ballot)
    }
}

/// Lets something happen at most once in an interval.
#[derive(Debug, Default)]
pub(crate) struct Throttle {
    last: Option<Time>,
}

impl Throttle {
    /// Whether it may happen now. If so, the interval starts.
    pub fn allows(&mut self, now: Time, interval: std::time::Duration) -> bool {
        let allowed = self.last.is_none_or(|last| now.since(last) >= interval);
        if allowed {
            self.last = Some(now);
        }
        allowed
    }

    /// Lets it happen at the next chance.
    pub fn reset(&mut self) {
        self.last = None;
    }
}
