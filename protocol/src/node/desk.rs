//! Where bundles and reads come in, and their results go out.

use super::cluster::{Cluster, colleagues};
use crate::context::Context;
use crate::error::Failure;
use crate::execution::{Executed, Ledger};
use crate::holdings::Holdings;
use crate::pool::Source;
use crate::serving::{self, Reads, Writes};
use crate::storage::StorageError;
use crate::wire::{Message, Read, Refusal, Reply};
use crate::{Bundle, Caller, Link, Membership, Outcome, Payload, PublicKey, Round, Ticket};

#[derive(Default)]
pub(super) struct Desk {
    reads: Reads,
    writes: Writes,
}

/// The state and our colleagues, if this replica is a member both of the open round and of the newest epoch.
fn on_duty<'a>(cx: &Context, holdings: &'a Holdings) -> Option<(&'a Ledger, &'a Membership)> {
    let serves = holdings.newest().contains(cx.me) && !holdings.is_removed();
    holdings.ledger.as_ref().zip(colleagues(cx, holdings)).filter(|_| serves)
}

impl Desk {
    pub fn read(
        &mut self,
        cx: &mut Context,
        holdings: &Holdings,
        cluster: &Cluster,
        caller: Caller,
        read: Read,
    ) -> Result<(), StorageError> {
        let Some((ledger, _)) = on_duty(cx, holdings) else {
            Reads::turn_away(cx, holdings, caller.link, &read);
            return Ok(());
        };
        self.reads.begin(cx, serving::Source { holdings, ledger, voted: cluster.voter.promise().high() }, caller, read)
    }

    /// Arranges for `caller` to hear the outcome of `ticket`, and queues its `bundle` if that is given.
    pub fn write(
        &mut self,
        cx: &mut Context,
        holdings: &Holdings,
        cluster: &mut Cluster,
        caller: Caller,
        (ticket, bundle): (Ticket, Option<Bundle>),
    ) -> Result<(), Failure> {
        let verdict = match &holdings.ledger {
            Some(ledger) if ledger.access(caller.key).is_none() => Err(Refusal::Denied),
            Some(ledger) => match (ledger.outcome(ticket)?, on_duty(cx, holdings)) {
                (Some((round, outcome)), _) => {
                    cx.reply(caller.link, executed(holdings, cluster, ticket, round, outcome));
                    Ok(())
                }
                (None, None) if holdings.is_removed() => Err(Refusal::Removed),
                (None, None) => Err(Refusal::NotMember),
                (None, Some(_)) => {
                    let waits = ledger.check_expiry(ticket.expiry).map(|()| self.writes.wait(caller.link, ticket));
                    match bundle.filter(|_| waits.is_ok()) {
                        Some(bundle) => enqueue(cx, holdings, cluster, Source::Client(caller.key), bundle)?,
                        None => waits,
                    }
                }
            },
            None => Err(Refusal::NotMember),
        };
        if let Err(refusal) = verdict {
            cx.reply(caller.link, Reply::Refused { ticket, refusal, epoch: holdings.newest().epoch });
        }
        Ok(())
    }

    pub fn hang_up(&mut self, link: Link) {
        self.reads.hang_up(link);
        self.writes.hang_up(link);
    }

    pub fn on_executed(&mut self, cx: &mut Context, holdings: &Holdings, cluster: &Cluster, done: Executed) {
        let round = holdings.executed().unwrap_or_default();
        for (ticket, outcome) in done.outcomes {
            for link in self.writes.take(ticket) {
                cx.reply(link, executed(holdings, cluster, ticket, round, outcome.clone()));
            }
        }
        while let Some(ticket) = self.writes.expired(round) {
            for link in self.writes.take(ticket) {
                cx.reply(link, Reply::Refused { ticket, refusal: Refusal::Expired, epoch: holdings.newest().epoch });
            }
        }
    }

    /// Whether reads are left that need only another release.
    pub fn is_behind(&self, holdings: &Holdings) -> bool {
        self.reads.is_behind() && holdings.ledger.is_some()
    }

    pub fn release_reads(
        &mut self,
        cx: &mut Context,
        holdings: &Holdings,
        cluster: &Cluster,
    ) -> Result<(), StorageError> {
        let voted = cluster.voter.promise().high();
        let source = holdings.ledger.as_ref().map(|ledger| serving::Source { holdings, ledger, voted });
        source.map_or(Ok(()), |source| self.reads.release(cx, source))
    }
}

fn executed(holdings: &Holdings, cluster: &Cluster, ticket: Ticket, round: Round, outcome: Outcome) -> Reply {
    let members = holdings.newest();
    Reply::Executed { ticket, round, outcome, epoch: members.epoch, leader: cluster.voter.leader(members) }
}

/// Queues a bundle that has not executed. What a client gave us goes on to the leader before any timer runs for it.
fn enqueue(
    cx: &mut Context,
    holdings: &Holdings,
    cluster: &mut Cluster,
    source: Source,
    bundle: Bundle,
) -> Result<Result<(), Refusal>, Failure> {
    let Some((ledger, members)) = on_duty(cx, holdings).filter(|_| !cluster.pool.is_ordered(bundle.ticket())) else {
        return Ok(Ok(()));
    };
    let is_new = !cluster.pool.vouches_for(&bundle);
    if is_new {
        // What has no place costs no signature check.
        if ledger.screen(&bundle).is_ok() && !cluster.pool.has_room(&cx.config, source, &bundle) {
            return Ok(Err(Refusal::Busy));
        }
        bundle.verify(&cx.network)?;
    }
    let queued = ledger.screen(&bundle).and_then(|()| cluster.pool.insert(&cx.config, source, bundle.clone()));
    if is_new && queued.is_ok() && !matches!(source, Source::Member(_)) {
        cluster.voter.on_forwarded(cx.now, &cluster.pool, &bundle);
        cx.send([cluster.voter.leader(members)], Message::Forward { bundle, overdue: false });
    }
    Ok(queued)
}

/// Queues a bundle that a member forwarded.
pub(super) fn on_forward(
    cx: &mut Context,
    holdings: &Holdings,
    cluster: &mut Cluster,
    (from, overdue): (PublicKey, bool),
    bundle: Bundle,
) -> Result<(), Failure> {
    if let Some((ledger, members)) = on_duty(cx, holdings)
        && members.contains(from)
        && ledger.outcome(bundle.ticket())?.is_none()
    {
        let source = if overdue { Source::Overdue(from) } else { Source::Member(from) };
        // A refusal needs no answer: the sender keeps the bundle, and sends it again.
        let _refusal = enqueue(cx, holdings, cluster, source, bundle)?;
    }
    Ok(())
}

/// Drops waiting bundles that the leader would rightly refuse, so that no timer holds them against it.
pub(super) fn drop_stale(holdings: &Holdings, cluster: &mut Cluster) -> Result<(), StorageError> {
    for kind in 0..cluster.pool.watched().len() {
        while let Some((ledger, bundle)) = holdings.ledger.as_ref().zip(cluster.pool.watched()[kind])
            && (ledger.screen(bundle).is_err() || ledger.outcome(bundle.ticket())?.is_some())
        {
            cluster.pool.discard(bundle.ticket());
        }
    }
    Ok(())
}

/// Gives the application the time, and orders its notice if it has one.
pub(super) fn tick(cx: &mut Context, holdings: &mut Holdings, cluster: &mut Cluster, stalled: bool) {
    let Some(notice) = holdings.ledger.as_ref().and_then(|_| holdings.application.tick(cx.now, stalled)) else {
        return;
    };
    if let Some((ledger, members)) = on_duty(cx, holdings) {
        let expiry = ledger.round() + holdings.ancestry.root().genesis.bundle_lifetime / 2;
        let bundle = Bundle::sign(&cx.network, &cx.key, cx.now.0.as_nanos(), expiry, &Payload::Notice(notice));
        let fits = bundle.verify(&cx.network).is_ok();
        if fits && cluster.pool.insert(&cx.config, Source::Member(cx.me), bundle.clone()).is_ok() {
            cx.send([cluster.voter.leader(members)], Message::Forward { bundle, overdue: false });
        }
    }
}
