//! What the network does to messages between replicas.

use std::time::Duration;

use hamava_protocol::wire::{BftSmart, Brd, Consensus, FastPath, HotStuff, Message, SyncRequest, SyncResponse};
use hamava_protocol::{Batch, Phase, Vote};

use crate::{HostId, SimRng};

/// The step of the protocol that a message belongs to, whichever engine sent it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A leader's batch, or its order to leave the fast path.
    Proposal,
    /// NEW-VIEW, STOPDATA, or the fast path's reports.
    NewView,
    /// A vote of ordering or of BRD.
    Vote(Phase),
    /// A leader's certificate. The fast path's counts as one of the commit phase, since it decides.
    Quorum(Phase),
    /// A member's contribution to BRD.
    Report,
    /// BRD's proposed set.
    Aggregate,
    /// A bundle, passed on.
    Forward,
    /// A batch for another cluster.
    Inter,
    /// A batch, passed on.
    Local,
    /// A complaint about another cluster, at any stage.
    Complaint,
    /// A join or leave, or its acknowledgement.
    Change,
    /// A heartbeat, which also carries votes of leader election, or a resignation.
    Beacon,
    /// A question for batches, or its answer.
    Fetch,
    /// A question for the commit proofs that ended epochs, or its answer.
    Lineage,
    /// A question for part of a snapshot, or its answer.
    Snapshot,
    /// A probe of the time that a step takes, or its answer.
    Probe,
    /// An announcement of a batch, or the start or end of a subscription.
    Subscription,
    /// A ping between clusters, or its answer.
    Ping,
    /// A member's reasons to end an era.
    Claims,
}

/// The vote of ordering or of BRD that `message` carries.
pub fn vote_in(message: &Message) -> Option<&Vote> {
    match message {
        Message::Consensus(_, Consensus::HotStuff(HotStuff::Vote(vote)))
        | Message::Consensus(_, Consensus::BftSmart(BftSmart::Vote(vote)))
        | Message::Consensus(_, Consensus::FastPath(FastPath::Vote(vote)))
        | Message::Consensus(_, Consensus::Brd(Brd::Vote(vote))) => Some(vote),
        _ => None,
    }
}

impl Kind {
    /// The kind of `message`.
    pub fn of(message: &Message) -> Self {
        use Consensus::{BftSmart as Smart, HotStuff as Hot};
        match message {
            Message::Consensus(_, step) => match step {
                Hot(HotStuff::Prepare(..)) | Smart(BftSmart::Propose(..)) => Self::Proposal,
                Hot(HotStuff::NewView(_)) | Smart(BftSmart::StopData(..)) => Self::NewView,
                Hot(HotStuff::Vote(vote)) | Smart(BftSmart::Vote(vote)) | Consensus::Brd(Brd::Vote(vote)) => {
                    Self::Vote(vote.ballot.phase)
                }
                Hot(HotStuff::Quorum(certificate)) => Self::Quorum(certificate.ballot.phase),
                Consensus::FastPath(FastPath::Propose(_) | FastPath::FallBack) => Self::Proposal,
                Consensus::FastPath(FastPath::Vote(vote)) => Self::Vote(vote.ballot.phase),
                Consensus::FastPath(FastPath::Decide(_)) => Self::Quorum(Phase::Commit),
                Consensus::FastPath(FastPath::Report(..) | FastPath::Release(_)) => Self::NewView,
                Consensus::Brd(Brd::Report(..)) => Self::Report,
                Consensus::Brd(Brd::Aggregate(..)) => Self::Aggregate,
            },
            Message::Forward { .. } => Self::Forward,
            Message::Probe(_) | Message::ProbeAnswer(_) => Self::Probe,
            Message::Announce(_) | Message::Subscribe(_) | Message::Unsubscribe(_) => Self::Subscription,
            Message::Ping(_) | Message::Pong(_) => Self::Ping,
            Message::Claims(..) => Self::Claims,
            Message::Inter(_) => Self::Inter,
            Message::Local(_) => Self::Local,
            Message::LocalComplaint(..) | Message::RemoteComplaint(_) | Message::Complaint(_) => Self::Complaint,
            Message::Chain(..) | Message::Conflict(_) | Message::Fork(_) => Self::Complaint,
            Message::Change(_) | Message::Collected(_) => Self::Change,
            Message::Beacon(_) | Message::Follow(_) | Message::Ask(SyncRequest::Beacon) => Self::Beacon,
            Message::Answer(SyncResponse::Beacon(_)) | Message::Resign(..) => Self::Beacon,
            Message::Ask(SyncRequest::Manifest(_) | SyncRequest::Chunk(..)) => Self::Snapshot,
            Message::Answer(
                SyncResponse::Preparing(_)
                | SyncResponse::Manifest(_)
                | SyncResponse::Chunk(..)
                | SyncResponse::NoSnapshot(_),
            ) => Self::Snapshot,
            Message::Ask(SyncRequest::Changes(_)) | Message::Answer(SyncResponse::Changes(_)) => Self::Lineage,
            Message::Ask(_) | Message::Answer(_) => Self::Fetch,
        }
    }
}

/// A message on its way.
pub struct Packet<'a> {
    /// The sender.
    pub from: HostId,
    /// The receiver.
    pub to: HostId,
    /// Whether they are of different clusters.
    pub remote: bool,
    /// The message's kind.
    pub kind: Kind,
    /// The message.
    pub message: &'a Message,
}

/// How the network treats every message, those of clients included.
#[derive(Clone, Copy, Debug, Default)]
pub struct LinkConditions {
    /// The percentage that is lost.
    pub loss: u64,
    /// The percentage that arrives twice.
    pub duplicates: u64,
    /// The percentage that is held up, for as long as two leader timeouts.
    pub stragglers: u64,
    /// Up to how many milliseconds the rest is held up.
    pub lag: u64,
}

/// Names a rule, so that it can be lifted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RuleId(u64);

type Rule = Box<dyn FnMut(&Packet<'_>) -> bool>;
type BlockRule = Box<dyn Fn(HostId, &Batch) -> bool>;

#[derive(Default)]
pub(crate) struct SimNetwork {
    pub conditions: LinkConditions,
    rules: Vec<(RuleId, Rule)>,
    block_rules: Vec<(RuleId, BlockRule)>,
    made: u64,
}

impl SimNetwork {
    pub fn add(&mut self, drops: Rule) -> RuleId {
        self.made += 1;
        self.rules.push((RuleId(self.made), drops));
        RuleId(self.made)
    }

    pub fn add_for_blocks(&mut self, withholds: BlockRule) -> RuleId {
        self.made += 1;
        self.block_rules.push((RuleId(self.made), withholds));
        RuleId(self.made)
    }

    /// Takes the withheld blocks out of a message for `to`, and returns whether there is a message left.
    pub fn filter_blocks(&self, to: HostId, message: &mut Message) -> bool {
        let passes = |batch: &Batch| !self.block_rules.iter().any(|(_, withholds)| withholds(to, batch));
        match message {
            Message::Inter(certified) | Message::Local(certified) => return passes(&certified.batch),
            Message::Answer(SyncResponse::Rounds(page) | SyncResponse::Blocks(_, page)) => {
                page.retain(|certified| passes(&certified.batch));
            }
            _ => {}
        }
        true
    }

    pub fn lift(&mut self, rule: RuleId) {
        self.block_rules.retain(|(id, _)| *id != rule);
        self.rules.retain(|(id, _)| *id != rule);
    }

    pub fn heal(&mut self) {
        self.rules.clear();
        self.block_rules.clear();
        self.conditions = LinkConditions::default();
    }

    pub fn drops(&mut self, packet: &Packet<'_>) -> bool {
        self.rules.iter_mut().any(|(_, drops)| drops(packet))
    }

    /// After how long a message arrives, and after how long its duplicate does. Each has its own delay, so messages
    /// overtake each other even in fair weather.
    pub fn delays(&self, rng: &mut SimRng, remote: bool) -> (Option<Duration>, Option<Duration>) {
        if rng.chance(self.conditions.loss) {
            return (None, None);
        }
        let range = match (rng.chance(self.conditions.stragglers), remote) {
            (true, _) => 1..=2000,
            (false, true) => 40..=110 + self.conditions.lag,
            (false, false) => 1..=6 + self.conditions.lag,
        };
        (Some(rng.millis(range)), rng.chance(self.conditions.duplicates).then(|| rng.millis(1..=1500)))
    }
}
