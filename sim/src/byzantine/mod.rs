//! Byzantine replicas, one behaviour a file.
//!
//! Each is a real node behind a wrapper that drops, rewrites and invents its messages. A wrapper knows every
//! membership, and signs only with its own replica's key, unless its whole cluster is captured.

mod accomplice;
mod captured;
mod censor;
mod complainer;
mod counterfeiter;
mod delayer;
mod deserter;
mod equivocator;
mod false_departure;
mod false_heartbeat;
mod false_notes;
mod false_snapshot;
mod fast_path;
mod flooder;
mod forger;
mod late_complainer;
mod liar;
mod mute;
mod replayer;
mod saboteur;
mod selective_forwarder;
mod stale_aggregator;
mod starver;
mod twin;
mod unauthorised;
mod withholder;

use std::time::Duration;

use borsh::BorshSerialize;
use hamava_protocol::wire::{BftSmart, Consensus, FastPath, HotStuff, Message, Reply, Request};
use hamava_protocol::{
    Batch, Caller, ClusterId, ConnectionId, Digest, Membership, NetworkId, Phase, PublicKey, VoteData,
};
use hamava_protocol::{SecretKey, Slot, Vote};

use crate::registry::Registry;
use crate::{Plan, SimRng};
pub use captured::Plot;
pub(crate) use captured::{Branch, Captured};

/// A way in which a replica departs from the protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Attack {
    /// Two correct nodes share one key, and each talks to its own part of the network.
    Twins,
    /// As leader, drives a second batch beside its own, whatever the others have locked.
    Equivocate,
    /// Votes in every phase for every proposal and set that it sees.
    VoteForAnything,
    /// Never orders some bundles.
    Censor,
    /// As leader, keeps certified batches from other clusters, and decisions from some members.
    WithholdBatches,
    /// As leader, starts no reconfiguration, or leaves it half done.
    WithholdChanges,
    /// As leader, offers BRD an older attested set, or different sets to different members.
    StaleSets,
    /// Passes other clusters' batches and complaints on to some members only.
    ForwardSelectively,
    /// Replays complaints and invents others, and always votes for a new leader.
    Complain,
    /// Sends batches whose certificates have repeated, unknown or too few signers.
    ForgeCertificates,
    /// Spreads bundles with false signatures.
    ForgeBundles,
    /// Gives false manifests and chunks, or stalls.
    FalseSnapshots,
    /// Claims rounds, views and epochs far ahead.
    Boast,
    /// Gives clients invented outcomes, stale reads and groundless refusals.
    LieToClients,
    /// Repeats old messages, as they were or for slots yet to come.
    Replay,
    /// Says nothing to some replicas, or to all.
    Mute,
    /// Stops for good, halfway through some step.
    Desert,
    /// Gives its cluster so many valid bundles of its own, and as leader keeps all others waiting behind them.
    Flood(u32),
    /// As leader, holds each proposal for so many percent of the timeout.
    DelayProposals(u32),
    /// As leader, keeps other clusters waiting again and again, for just less than their timeout.
    DelayExports,
    /// Offers rounds to laggards, and gives them late or never.
    StarveCatchUp,
    /// As leader, provokes a complaint against another cluster, and replays it once it is out of date.
    ComplainLate,
    /// As leader, alters its notes in one of the ways of `false_notes.rs`, or in one that is left to chance. It also
    /// grants every lease.
    FalseNotes(Option<u8>),
    /// Departs from the fast path in one of the ways of `fast_path.rs`, or in one that is left to chance.
    AbuseFastPath(Option<u8>),
    /// Closes its links again and again, and resigns from views that it does not lead.
    FeignDeparture,
    /// Reports joins and leaves, and proposes approvals, whoever has signed them.
    IgnoreAuthority,
}

impl Attack {
    /// Every attack that needs neither eras nor a stolen key.
    pub const ALL: [Self; 25] = [
        Self::Twins,
        Self::Equivocate,
        Self::VoteForAnything,
        Self::Censor,
        Self::WithholdBatches,
        Self::WithholdChanges,
        Self::StaleSets,
        Self::ForwardSelectively,
        Self::Complain,
        Self::ForgeCertificates,
        Self::ForgeBundles,
        Self::FalseSnapshots,
        Self::Boast,
        Self::LieToClients,
        Self::Replay,
        Self::Mute,
        Self::Desert,
        Self::Flood(16),
        Self::DelayProposals(85),
        Self::DelayExports,
        Self::StarveCatchUp,
        Self::ComplainLate,
        Self::AbuseFastPath(None),
        Self::AbuseFastPath(None),
        Self::FeignDeparture,
    ];

    /// `salt` chooses the variant and the victims. Twins share it, and differ in `twin`.
    pub(crate) fn behaviour(self, salt: u64, twin: usize) -> Box<dyn Behaviour> {
        let salt = Salt(salt);
        match self {
            Self::Twins => Box::new(twin::Twin { salt, side: twin == 0 }),
            Self::Equivocate => Box::new(equivocator::Equivocator::default()),
            Self::VoteForAnything => Box::new(accomplice::Accomplice),
            Self::Censor => Box::new(censor::Censor(salt)),
            Self::WithholdBatches => Box::new(withholder::Withholder(salt)),
            Self::WithholdChanges => Box::new(saboteur::Saboteur(salt)),
            Self::StaleSets => Box::new(stale_aggregator::StaleAggregator::default()),
            Self::ForwardSelectively => Box::new(selective_forwarder::SelectiveForwarder(salt)),
            Self::Complain => Box::new(complainer::Complainer::default()),
            Self::ForgeCertificates => Box::new(forger::Forger::default()),
            Self::ForgeBundles => Box::new(counterfeiter::Counterfeiter),
            Self::FalseSnapshots => Box::new(false_snapshot::FalseSnapshot(salt)),
            Self::Boast => Box::new(false_heartbeat::FalseHeartbeat),
            Self::LieToClients => Box::new(liar::Liar),
            Self::Replay => Box::new(replayer::Replayer::default()),
            Self::Mute => Box::new(mute::Mute(salt)),
            Self::Desert => Box::new(deserter::Deserter::new(salt)),
            Self::Flood(bundles) => Box::new(flooder::Flooder::new(bundles)),
            Self::DelayProposals(percent) => Box::new(delayer::ProposalDelayer::new(percent)),
            Self::DelayExports => Box::new(delayer::ExportDelayer(salt)),
            Self::StarveCatchUp => Box::new(starver::Starver::new(salt)),
            Self::FalseNotes(variant) => Box::new(false_notes::FalseNotes::new(salt, variant)),
            Self::AbuseFastPath(variant) => Box::new(fast_path::Abuser::new(salt, variant)),
            Self::FeignDeparture => Box::new(false_departure::FalseDeparture),
            Self::IgnoreAuthority => Box::new(unauthorised::Unauthorised::default()),
            Self::ComplainLate => Box::new(late_complainer::LateComplainer::default()),
        }
    }
}

/// Stands between a node and the world. Each method returns what goes through.
pub(crate) trait Behaviour {
    fn receive(&mut self, _means: &mut Env<'_>, _from: PublicKey, message: Message) -> Option<Message> {
        Some(message)
    }

    fn send(&mut self, _means: &mut Env<'_>, _to: PublicKey, message: Message) -> Option<Message> {
        Some(message)
    }

    fn request(&mut self, _means: &mut Env<'_>, _from: Caller, request: Request) -> Option<Request> {
        Some(request)
    }

    fn reply(&mut self, _means: &mut Env<'_>, reply: Reply) -> Option<Reply> {
        Some(reply)
    }

    /// Called a few times a second.
    fn tick(&mut self, _means: &mut Env<'_>) {}
}

/// What a Byzantine replica has to work with.
pub(crate) struct Env<'a> {
    pub now: Duration,
    pub network: &'a NetworkId,
    pub plan: &'a Plan,
    pub key: &'a SecretKey,
    pub cluster: ClusterId,
    pub registry: &'a Registry,
    pub rng: &'a mut SimRng,
    /// Messages of its own making.
    pub messages: Vec<(PublicKey, Message)>,
    /// Messages that it sends later, each with its time.
    pub held: Vec<(Duration, PublicKey, Message)>,
    /// Replies of its own making.
    pub replies: Vec<(ConnectionId, Reply)>,
    /// Whether it closes its links to the other members.
    pub closes_links: bool,
}

impl<'a> Env<'a> {
    fn members(&self) -> &'a Membership {
        self.registry.newest(self.cluster)
    }

    fn vote(&self, slot: Slot, phase: Phase, digest: Digest) -> Vote {
        Vote::sign(self.network, self.key, VoteData { slot, phase, digest })
    }

    /// Sends `message` to the other members of `cluster`.
    fn tell(&mut self, cluster: ClusterId, message: &Message) {
        let others = self.registry.newest(cluster).keys().filter(|key| *key != self.key.public());
        self.messages.extend(others.map(|key| (key, message.clone())));
    }

    /// Sends `message` at `until`. Returns what goes through now, which is nothing.
    fn hold(&mut self, until: Duration, to: PublicKey, message: Message) -> Option<Message> {
        self.held.push((until, to, message));
        None
    }

    fn is_remote(&self, key: PublicKey) -> bool {
        self.registry.cluster_of(key) != Some(self.cluster)
    }

    fn any_member(&mut self, cluster: ClusterId) -> PublicKey {
        let members = &self.registry.newest(cluster).members;
        members[self.rng.below(members.len())].key
    }
}

/// Arbitrary choices that stay the same for a whole run.
#[derive(Clone, Copy, Default)]
struct Salt(u64);

impl Salt {
    /// One of so many variants of an attack.
    fn variant(self, of: u64) -> u64 {
        self.0 % of
    }

    /// True for about half of all subjects.
    fn picks(self, subject: impl BorshSerialize) -> bool {
        Digest::of(&(self.0, subject)).0[0] < 128
    }
}

/// The batch that a leader proposes in this step, on the fast path or under either engine.
fn proposal(step: &mut Consensus) -> Option<&mut Batch> {
    match step {
        Consensus::FastPath(FastPath::Propose(batch))
        | Consensus::HotStuff(HotStuff::Prepare(batch, _))
        | Consensus::BftSmart(BftSmart::Propose(batch, _)) => Some(batch),
        _ => None,
    }
}

/// The position of `key` among the signers of a certificate.
fn position(members: &Membership, key: PublicKey) -> Option<u16> {
    members.keys().position(|member| member == key).map(|position| position as u16)
}
