//! The members of a cluster whose keys are all the adversary's. They answer no client, since nothing is promised to
//! the clients of such a cluster.

use hamava_kv::LeaseId;
use hamava_protocol::codec::encode;
use hamava_protocol::eras::Note;
use hamava_protocol::wire::{Heartbeat, Manifest, Message, Reply, Request, SyncRequest, SyncResponse};
use hamava_protocol::{Bundle, Caller, CertifiedBatch, Digest, Payload, PublicKey, Round, SecretKey, Vote};

use super::counterfeiter::counterfeit_with;
use super::false_snapshot::invented;
use super::{Behaviour, Env};

/// What a captured cluster does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Plot {
    /// Adds a forged write to each batch with bundles that it sends out, and certifies the result.
    ForgeBundles,
    /// Claims that its log begins far ahead, and offers an invented snapshot.
    FalseSnapshot,
    /// Reports all the time that this lease has run out, and that the lease clock is far ahead.
    ExpireLease(LeaseId),
}

pub(crate) struct Captured {
    pub plot: Plot,
    /// The keys of all members, in their order.
    pub keys: Vec<SecretKey>,
    /// The running digest of the cluster's batches when it was captured.
    pub digest: Digest,
}

const FALSE_ROUND: Round = Round(1000);

fn blocks(message: &mut Message) -> &mut [CertifiedBatch] {
    match message {
        Message::Inter(certified) | Message::Local(certified) => std::slice::from_mut(certified),
        Message::Answer(SyncResponse::Rounds(page) | SyncResponse::Blocks(_, page)) => page,
        _ => &mut [],
    }
}

fn heartbeat(message: &mut Message) -> Option<&mut Heartbeat> {
    match message {
        Message::Ping(ping) => Some(&mut ping.heartbeat),
        Message::Pong(pong) => Some(&mut pong.heartbeat),
        Message::Beacon(heartbeat) | Message::Answer(SyncResponse::Beacon(heartbeat)) => Some(heartbeat),
        _ => None,
    }
}

impl Captured {
    /// Every member makes the same forgery, so that the cluster does not fork.
    fn forge(&self, env: &Env<'_>, CertifiedBatch { batch, seal }: &mut CertifiedBatch) {
        batch.bundles.push(counterfeit_with(env.network, &self.keys[0], 0, batch.round + 8));
        if let Some(note) = batch.note() {
            let mut before = note.clone();
            before.standing.digests.insert(env.cluster, self.digest);
            before.standing.announced.take_if(|_| note.membership.is_some());
            let digests = before.covering(env.members(), batch.signed_bundles()).standing.digests;
            let mut forged: Note = note;
            forged.standing.digests = digests;
            batch.bundles[0] = Bundle::of_note(&forged);
        }
        (seal.header, seal.commit.ballot.digest) = (batch.header(), batch.digest());
        for (signer, signature) in &mut seal.commit.signatures {
            *signature = Vote::sign(env.network, &self.keys[usize::from(*signer)], seal.commit.ballot).signature;
        }
    }
}

impl Behaviour for Captured {
    fn receive(&mut self, env: &mut Env<'_>, from: PublicKey, message: Message) -> Option<Message> {
        let answer = match (self.plot, &message) {
            (Plot::FalseSnapshot, Message::Ask(SyncRequest::Manifest(round))) => {
                SyncResponse::Manifest(Manifest { round: *round, chunks: vec![Digest::of_bytes(&invented())] })
            }
            (Plot::FalseSnapshot, Message::Ask(SyncRequest::Chunk(round, index))) => {
                SyncResponse::Chunk(*round, *index, invented())
            }
            _ => return Some(message),
        };
        env.messages.push((from, Message::Answer(answer)));
        None
    }

    fn send(&mut self, env: &mut Env<'_>, to: PublicKey, mut message: Message) -> Option<Message> {
        match self.plot {
            Plot::ForgeBundles if env.is_remote(to) => {
                let own = blocks(&mut message).iter_mut().filter(|it| it.batch.cluster == env.cluster);
                own.filter(|it| !it.batch.signed_bundles().is_empty()).for_each(|it| self.forge(env, it));
            }
            Plot::FalseSnapshot if env.is_remote(to) => {
                if let Some(heartbeat) = heartbeat(&mut message) {
                    (heartbeat.executed, heartbeat.floor) = (Some(FALSE_ROUND), FALSE_ROUND);
                }
            }
            _ => {}
        }
        Some(message)
    }

    fn reply(&mut self, _: &mut Env<'_>, _: Reply) -> Option<Reply> {
        None
    }

    fn tick(&mut self, env: &mut Env<'_>) {
        let Plot::ExpireLease(id) = self.plot else { return };
        let renewals: Vec<(LeaseId, u64)> = (1..=4).map(|renewal| (id, renewal)).collect();
        // Version 1 takes only the first form.
        for notice in [encode(&renewals), encode(&(&renewals, u64::MAX))] {
            let (nonce, expiry) = (env.rng.roll().into(), env.registry.executed + env.plan.bundle_lifetime / 2);
            let bundle = Bundle::sign(env.network, env.key, nonce, expiry, &Payload::Notice(notice.into()));
            env.tell(env.cluster, &Message::Forward { bundle, overdue: false });
        }
    }
}

/// A member of one of the two copies of a cluster that forks. It serves every other client, and never learns of the
/// other copy, so that it goes on.
pub(crate) struct Branch(pub usize);

impl Behaviour for Branch {
    fn receive(&mut self, env: &mut Env<'_>, from: PublicKey, mut message: Message) -> Option<Message> {
        let is_own = blocks(&mut message).iter().any(|certified| certified.batch.cluster == env.cluster);
        let is_about_forks = matches!(message, Message::Chain(..) | Message::Conflict(_) | Message::Fork(_));
        (!(is_about_forks || is_own && env.is_remote(from))).then_some(message)
    }

    fn request(&mut self, _: &mut Env<'_>, from: Caller, request: Request) -> Option<Request> {
        (from.link.0 as usize % 2 == self.0).then_some(request)
    }

    fn reply(&mut self, _: &mut Env<'_>, _: Reply) -> Option<Reply> {
        None
    }
}
