//! State transfer, the paper's `CurrState`: find a snapshot that `f + 1` members vouch for, and install it.
//!
//! To vouch, a member reads and hashes its whole state. So the first attempt asks only `f + 1` members, and the later
//! ones ask all.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::Gossip;
use super::installer::Installer;
use crate::context::{Context, Throttle};
use crate::holdings::Holdings;
use crate::storage::StorageError;
use crate::wire::{Answer, Ask, Manifest, Message};
use crate::{Digest, Invalid, Membership, PublicKey, Round, Time};

/// An attempt that makes no progress gets this many leader timeouts, and twice as many after each that ran out.
const PATIENCE: u32 = 4;
const MAX_DOUBLINGS: u32 = 10;

/// One try at one round's snapshot, with the members of one epoch.
struct Attempt {
    round: Round,
    faults: usize,
    asked: Vec<PublicKey>,
    /// Each member's manifest, by its digest, or `None` if it has refused.
    replies: BTreeMap<PublicKey, Option<Digest>>,
    /// When each last said that its manifest is not ready.
    preparing: BTreeMap<PublicKey, Time>,
    asking: Throttle,
    installer: Option<Installer>,
    began: Time,
    progressed: Time,
}

#[derive(Default)]
pub(crate) struct Transfer {
    attempt: Option<Attempt>,
    has_tried: bool,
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
        let Some(attempt) = self.attempt.as_mut().filter(|attempt| attempt.asked.contains(&from)) else {
            return Ok(());
        };
        match answer {
            Answer::Manifest(manifest) if manifest.round == attempt.round => attempt.on_manifest(cx, from, manifest),
            Answer::Preparing(round) if round == attempt.round => drop(attempt.preparing.insert(from, cx.now)),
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
            let wanted = Attempt::begin(cx, holdings, gossip, self.has_tried);
            if wanted.is_none() && holdings.ledger.is_some() {
                (self.has_tried, self.timeouts) = (false, 0);
            }
            self.attempt = wanted.filter(|_| self.starting.allows(cx.now, cx.config.retry()));
        }
        let Some(attempt) = &mut self.attempt else {
            return Ok(());
        };
        self.has_tried = true;
        attempt.advance(cx, holdings, gossip)?;
        if attempt.has_ended() {
            self.attempt = None;
        } else if attempt.is_stuck(cx.now, cx.config.leader_timeout * (PATIENCE << self.timeouts)) {
            self.timeouts = (self.timeouts + 1).min(MAX_DOUBLINGS);
            self.attempt = None;
        }
        Ok(())
    }
}

impl Attempt {
    /// A replica that has state gives it up only when a correct member's log no longer reaches it. Liars alone
    /// cannot make it.
    fn begin(cx: &Context, holdings: &Holdings, gossip: &Gossip, asks_all: bool) -> Option<Self> {
        let out_of_reach = |members: &&Membership| {
            holdings.executed().is_none_or(|own| gossip.vouched(cx, members, |beacon| Some(beacon.floor)) > Some(own))
        };
        let sponsors = holdings.sponsors().filter(|_| holdings.own_chain().is_none());
        let has_taken_over = gossip.executed(cx, holdings.newest()) >= Some(holdings.ancestry.since());
        let predecessors = holdings.predecessors().filter(|_| !has_taken_over);
        let sources = predecessors.into_iter().chain([holdings.newest()]).chain(sponsors).filter(out_of_reach);
        let (round, members) = sources
            .filter_map(|members| Some((gossip.executed(cx, members)?, members)))
            // Below the log's floor we could meet a round that we voted in, and whose batches we have let go.
            .filter(|(round, _)| Some(*round) > holdings.executed() && *round >= holdings.journal.floor())
            .max_by_key(|(round, _)| *round)?;
        let ready = members.keys().filter(|key| gossip.has_executed(cx, *key, round));
        let asked = if asks_all { members.keys().collect() } else { ready.take(members.faults() + 1).collect() };
        let (faults, began) = (members.faults(), cx.now);
        let (replies, preparing, asking) = Default::default();
        Some(Self { round, faults, asked, replies, preparing, asking, installer: None, began, progressed: began })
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
        if vouchers.len() > self.faults {
            self.installer = Some(Installer::new(manifest, vouchers));
            self.progressed = cx.now;
        }
    }

    fn advance(&mut self, cx: &mut Context, holdings: &mut Holdings, gossip: &Gossip) -> Result<(), StorageError> {
        if self.asking.allows(cx.now, cx.config.grace()) {
            let silent = self.asked.iter().copied().filter(|key| !self.replies.contains_key(key));
            cx.send(silent, Message::Ask(Ask::Manifest(self.round)));
        }
        if let Some(installer) = &mut self.installer {
            let before = installer.progress();
            installer.advance(cx, holdings)?;
            if installer.progress() != before {
                self.progressed = cx.now;
            }
        } else if self.is_being_hashed(cx, gossip) {
            self.progressed = cx.now;
        }
        Ok(())
    }

    /// Whether a correct member is hashing, and so will finish. One that has not reached the round also says that it
    /// prepares, and may be waiting for us in turn.
    fn is_being_hashed(&self, cx: &Context, gossip: &Gossip) -> bool {
        let is_hashing = |(key, said): &(&PublicKey, &Time)| {
            cx.now.since(**said) < cx.config.leader_timeout && gossip.has_executed(cx, **key, self.round)
        };
        self.preparing.iter().filter(is_hashing).count() > self.faults
    }

    /// Members hash at different speeds, so the last ones get as long again as the first took.
    fn is_stuck(&self, now: Time, patience: Duration) -> bool {
        let hashing = if self.installer.is_none() { self.progressed.since(self.began) } else { Duration::ZERO };
        now.since(self.progressed) >= patience.max(hashing)
    }

    fn has_ended(&self) -> bool {
        let refused = self.replies.values().filter(|reply| reply.is_none()).count();
        let is_hopeless = refused > self.faults || self.asked.len() - refused <= self.faults;
        self.installer.as_ref().map_or(is_hopeless, Installer::has_ended)
    }
}
