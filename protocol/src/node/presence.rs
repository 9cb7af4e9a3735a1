//! A replica's life, from learner to leaver, and the beacons by which it keeps in touch.

use super::cluster::colleagues;
use crate::broadcast::witnesses;
use crate::catchup::{Fetcher, Gossip};
use crate::collection::Petition;
use crate::context::{Context, Throttle};
use crate::error::at_most;
use crate::holdings::Holdings;
use crate::limits::MAX_CLUSTERS;
use crate::local::Voter;
use crate::wire::{Ask, Beacon, Credential, Message};
use crate::{Admission, Epoch, Event, Invalid, Membership, PublicKey, Role, Round, View};

/// Rounds pass while a beacon travels, so a replica that keeps up is still a little behind.
const CAUGHT_UP_WITHIN: u64 = 16;

#[derive(Default)]
pub(super) struct Presence {
    pub gossip: Gossip,
    pub fetcher: Fetcher,
    pub petition: Petition,
    admission: Option<Admission>,
    beacons: Throttle,
    leaving: Throttle,
    /// The epoch, view and wish in the last beacon. A change goes out at once.
    announced: (Epoch, View, View),
    turn: u64,
    tracing_lineage: Throttle,
    released: bool,
}

/// A voter names the epoch of its open round, even if it has seen the seal that ends it. Whoever had the batch may
/// be gone, and then that epoch must elect a leader to complete the round again.
pub(super) fn beacon(cx: &Context, holdings: &Holdings, voter: &Voter) -> Beacon {
    let epoch = colleagues(cx, holdings).unwrap_or(holdings.newest()).epoch;
    let (view, wish) = voter.standing(epoch);
    Beacon {
        cluster: holdings.cluster,
        epoch,
        view,
        wish,
        executed: holdings.executed(),
        digest: holdings.ledger.as_ref().map(|ledger| ledger.digest()).unwrap_or_default(),
        floor: holdings.journal.floor(),
        tips: holdings.chains.iter().map(|chain| (chain.membership.cluster, chain.tip)).collect(),
    }
}

/// The clusters that a learner follows: its own, and the sponsor until its own takes part in rounds.
fn teachers(holdings: &Holdings) -> impl Iterator<Item = &Membership> {
    let seat = holdings.ledger.as_ref().and_then(|ledger| ledger.directory().seat(holdings.cluster));
    let has_started = seat.is_some_and(|seat| holdings.executed() >= Some(seat.first.back(1)));
    [holdings.newest()].into_iter().chain(holdings.sponsors().filter(|_| !has_started))
}

impl Presence {
    pub fn new(admission: Option<Admission>) -> Self {
        Self { admission, ..Self::default() }
    }

    pub fn role(&self, cx: &Context, holdings: &Holdings) -> Role {
        let newest = holdings.newest();
        let has_left = newest.departure(cx.me).is_some() || (self.admission.is_none() && !newest.contains(cx.me));
        match () {
            () if self.released => Role::Left,
            () if has_left || holdings.is_removed() => Role::Leaving,
            () if colleagues(cx, holdings).is_some() => Role::Member,
            () => Role::Learner,
        }
    }

    /// How far this replica is behind those it follows, if it hears from enough of them.
    pub fn lag(&self, cx: &Context, holdings: &Holdings) -> Option<u64> {
        let ahead = teachers(holdings).filter_map(|members| self.gossip.executed(cx, members)).max()?;
        Some(ahead.back(holdings.executed().unwrap_or_default().0).0)
    }

    pub fn is_caught_up(&self, cx: &Context, holdings: &Holdings) -> bool {
        holdings.ledger.is_some() && self.lag(cx, holdings).is_some_and(|lag| lag <= cx.window + CAUGHT_UP_WITHIN)
    }

    pub fn on_beacon(
        &mut self,
        cx: &mut Context,
        holdings: &Holdings,
        voter: &mut Voter,
        from: PublicKey,
        beacon: Beacon,
    ) -> Result<(), Invalid> {
        at_most(beacon.tips.len(), MAX_CLUSTERS, "the number of clusters in a beacon")?;
        // Even a stranger may know of a later epoch: it may have joined in it. Its answer proves itself.
        let mut lineages = [&holdings.ancestry].into_iter().chain(&holdings.sponsor).map(|lineage| lineage.newest());
        if let Some(known) = lineages.find(|known| known.cluster == beacon.cluster && known.epoch < beacon.epoch)
            && (holdings.is_replica(from) || self.tracing_lineage.allows(cx.now, cx.config.grace()))
        {
            cx.send([from], Message::Ask(Ask::Changes(known.epoch)));
        }
        if !holdings.is_replica(from) {
            // It may have slept through its own leave, and nobody else would tell it.
            let own = self::beacon(cx, holdings, voter);
            if beacon.cluster == own.cluster && beacon.epoch < own.epoch {
                cx.send([from], Message::Beacon(own));
            }
            return Ok(());
        }
        let member = colleagues(cx, holdings);
        if member.is_some_and(|members| members.epoch == beacon.epoch && members.contains(from)) {
            voter.on_wish(beacon.epoch, from, beacon.wish);
        }
        if holdings.executed() >= Some(beacon.floor) {
            // Nobody sends a learner anything unasked, so it has nothing to wait for.
            let due = if member.is_some() { cx.now + cx.config.grace() } else { cx.now };
            self.fetcher.claim(&holdings.chains, from, &beacon.tips, due);
        }
        self.gossip.record(cx.now, &holdings.recent, from, beacon);
        Ok(())
    }

    /// Keeps in touch as its role requires. `stalled` makes a member's beacons more frequent.
    pub fn advance(&mut self, cx: &mut Context, holdings: &Holdings, voter: &Voter, stalled: bool) {
        self.fetcher.advance(cx, &holdings.chains);
        match self.role(cx, holdings) {
            Role::Learner => self.learn(cx, holdings, voter),
            Role::Member => self.announce(cx, holdings, voter, stalled),
            Role::Leaving => {
                self.announce(cx, holdings, voter, stalled);
                self.leave(cx, holdings, voter);
            }
            Role::Left => {}
        }
    }

    fn learn(&mut self, cx: &mut Context, holdings: &Holdings, voter: &Voter) {
        if self.beacons.allows(cx.now, cx.config.retry() / 2) {
            let charter = || Credential::Charter(holdings.ancestry.root().charter.clone());
            let credential = self.admission.clone().map_or_else(charter, Credential::Admission);
            cx.send(teachers(holdings).flat_map(Membership::keys), Message::Follow(Box::new(credential)));
            if holdings.newest().contains(cx.me) {
                cx.send(holdings.newest().keys(), Message::Beacon(beacon(cx, holdings, voter)));
            }
        }
        if let Some(admission) = &self.admission
            && !holdings.newest().contains(cx.me)
            && self.is_caught_up(cx, holdings)
        {
            self.petition.press(cx, holdings.newest(), admission);
        }
    }

    fn announce(&mut self, cx: &mut Context, holdings: &Holdings, voter: &Voter, stalled: bool) {
        let Some(members) = colleagues(cx, holdings) else {
            return;
        };
        let (view, wish) = voter.standing(members.epoch);
        if std::mem::replace(&mut self.announced, (members.epoch, view, wish)) != self.announced {
            self.beacons.reset();
        }
        if self.beacons.allows(cx.now, if stalled { cx.config.retry() } else { cx.config.leader_timeout }) {
            self.turn += 1;
            let leads = voter.leader(members) == cx.me;
            let abroad = if leads { witnesses(&holdings.chains, holdings.cluster, self.turn) } else { Vec::new() };
            let joiners = holdings.newest().keys().filter(|key| !members.contains(*key));
            cx.send(members.keys().chain(joiners).chain(abroad), Message::Beacon(beacon(cx, holdings, voter)));
            cx.send(teachers(holdings).skip(1).flat_map(Membership::keys), Message::Ask(Ask::Beacon));
        }
    }

    /// A leaver's last round `c` may be held by few others. Once a correct replica has executed `c + W`, every
    /// cluster has certified that round, so a quorum of each has executed `c`, and nobody needs the leaver.
    fn leave(&mut self, cx: &mut Context, holdings: &Holdings, voter: &Voter) {
        let newest = holdings.newest();
        let (last, stayers): (Round, Vec<&Membership>) = match holdings.last_round().filter(|_| holdings.is_removed()) {
            Some(last) => (last, holdings.chains.iter().map(|chain| &chain.membership).collect()),
            None => (newest.departure(cx.me).map_or(Round(0), |departure| departure.round), vec![newest]),
        };
        // If the cluster itself is being removed, it will never execute that far.
        let target = (last + cx.window).min(holdings.last_round().filter(|end| *end > last).unwrap_or(Round(u64::MAX)));
        if stayers.iter().any(|members| self.gossip.executed(cx, members) >= Some(target)) {
            self.released = true;
            cx.report(Event::Released);
        } else if self.leaving.allows(cx.now, cx.config.retry()) {
            let beacon = Message::Beacon(beacon(cx, holdings, voter));
            cx.send(stayers.iter().flat_map(|members| members.keys()), Message::Ask(Ask::Beacon));
            cx.send(newest.keys(), beacon);
        }
    }
}
