//! State transfer, the paper's `CurrState`: find a snapshot that `f + 1` members vouch for, and install it.

use std::collections::{BTreeMap, VecDeque};

use super::Gossip;
use super::installer::Installer;
use crate::context::{Context, Throttle};
use crate::holdings::Holdings;
use crate::storage::StorageError;
use crate::wire::{Answer, Ask, Manifest, Message};
use crate::{Digest, Invalid, Membership, PublicKey, Round, Time};

/// An attempt that makes no progress gets this many leader timeouts, and twice as many after each that ran out:
/// nobody knows in advance how long the donors need to hash their state.
const PATIENCE: u32 = 4;
const MAX_DOUBLINGS: u32 = 10;

/// One try at one round's snapshot, with the members of one epoch.
struct Attempt {
    round: Round,
    members: Membership,
    /// Each member's manifest, by its digest, or `None` if it has refused.
    replies: BTreeMap<PublicKey, Option<Digest>>,
    asking: Throttle,
    installer: Option<Installer>,
    progressed: Time,
}

#[derive(Default)]
pub(crate) struct Transfer {
    attempt: Option<Attempt>,
    timeouts: u32,
    starting: Throttle,
}

impl Transfer {
    pub fn is_active(&self) -> bool {
        self.attempt.is_some()
    }

    pub fn progress(&self) -> Option<(usize, usize)> {
        self.attempt.as_ref().map(|attempt| attempt.installer.as_ref().map_or((0, 0), Installer::progress))
    }

    pub fn on_answer(&mut self, cx: &Context, from: PublicKey, answer: Answer) -> Result<(), Invalid> {
        let Some(attempt) = self.attempt.as_mut().filter(|attempt| attempt.members.contains(from)) else {
            return Ok(());
        };
        match answer {
            Answer::Manifest(manifest) if manifest.round == attempt.round => attempt.on_manifest(cx, from, manifest),
            Answer::NoSnapshot(round) if round == attempt.round => {
                attempt.replies.insert(from, None);
                attempt.installer.iter_mut().for_each(|installer| installer.drop_donor(from));
            }
            Answer::Chunk(round, index, bytes) if round == attempt.round => {
                attempt.installer.iter_mut().try_for_each(|installer| installer.on_chunk(from, index, &bytes))?;
            }
            _ => {}
        }
        Ok(())
    }

    pub fn advance(&mut self, cx: &mut Context, holdings: &mut Holdings, gossip: &Gossip) -> Result<(), StorageError> {
        // Fetching may have got there first, and a snapshot must never take the state back.
        self.attempt.take_if(|attempt| holdings.executed() >= Some(attempt.round));
        if self.attempt.is_none() {
            let wanted = Attempt::begin(cx, holdings, gossip);
            if wanted.is_none() && holdings.ledger.is_some() {
                self.timeouts = 0;
            }
            self.attempt = wanted.filter(|_| self.starting.allows(cx.now, cx.config.retry()));
        }
        let Some(attempt) = &mut self.attempt else {
            return Ok(());
        };
        attempt.advance(cx, holdings)?;
        if attempt.has_ended() {
            self.attempt = None;
        } else if cx.now.since(attempt.progressed) >= cx.config.leader_timeout * (PATIENCE << self.timeouts) {
            self.timeouts = (self.timeouts + 1).min(MAX_DOUBLINGS);
            self.attempt = None;
        }
        Ok(())
    }
}

impl Attempt {
    /// A replica that has state gives it up only when a correct member's log no longer reaches it. Liars alone
    /// cannot make it.
    fn begin(cx: &Context, holdings: &Holdings, gossip: &Gossip) -> Option<Self> {
        let out_of_reach = |members: &&Membership| {
            holdings.executed().is_none_or(|own| gossip.vouched(cx, members, |beacon| Some(beacon.floor)) > Some(own))
        };
        let sponsors = holdings.sponsors().filter(|_| holdings.own_chain().is_none());
        let sources = [holdings.newest()].into_iter().chain(sponsors).filter(out_of_reach);
        let (round, members) = sources
            .filter_map(|members| Some((gossip.executed(cx, members)?, members)))
            // Below the log's floor we could meet a round that we voted in, and whose batches we have let go.
            .filter(|(round, _)| Some(*round) > holdings.executed() && *round >= holdings.journal.floor())
            .max_by_key(|(round, _)| *round)?;
        let (replies, asking) = Default::default();
        Some(Self { round, members: members.clone(), replies, asking, installer: None, progressed: cx.now })
    }

    fn on_manifest(&mut self, cx: &Context, from: PublicKey, manifest: Manifest) {
        let digest = Some(Digest::of(&manifest));
        if self.replies.contains_key(&from) {
            return;
        }
        self.replies.insert(from, digest);
        if let Some(installer) = &mut self.installer {
            return installer.on_manifest(from, &manifest);
        }
        let vouchers: VecDeque<PublicKey> =
            self.replies.iter().filter(|(_, reply)| **reply == digest).map(|(key, _)| *key).collect();
        if vouchers.len() > self.members.faults() {
            self.installer = Some(Installer::new(manifest, vouchers));
            self.progressed = cx.now;
        }
    }

    fn advance(&mut self, cx: &mut Context, holdings: &mut Holdings) -> Result<(), StorageError> {
        if self.asking.allows(cx.now, cx.config.grace()) {
            let silent = self.members.keys().filter(|key| !self.replies.contains_key(key));
            cx.send(silent, Message::Ask(Ask::Manifest(self.round)));
        }
        if let Some(installer) = &mut self.installer {
            let before = installer.progress();
            installer.advance(cx, holdings)?;
            if installer.progress() != before {
                self.progressed = cx.now;
            }
        }
        Ok(())
    }

    fn has_ended(&self) -> bool {
        let refused = self.replies.values().filter(|reply| reply.is_none()).count();
        self.installer.as_ref().map_or(refused > self.members.faults(), Installer::has_ended)
    }
}
