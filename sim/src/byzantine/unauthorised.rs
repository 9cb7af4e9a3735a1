//! A replica that acts on requests whoever has signed them. It reports joins and leaves in BRD, and as leader proposes
//! approvals.

use hamava_protocol::codec::encode;
use hamava_protocol::wire::{Brd, BrdReport, Consensus, Message, Request};
use hamava_protocol::{Bundle, Caller, ChangeRequest, PublicKey, Slot};

use super::{Behaviour, Env, proposal};

#[derive(Default)]
pub(super) struct Unauthorised {
    changes: Vec<ChangeRequest>,
    /// The last approval, and the slot that it is proposed in.
    approval: Option<(Bundle, Option<Slot>)>,
}

impl Unauthorised {
    fn add_changes(&self, slot: Slot, requests: &mut Vec<ChangeRequest>) {
        requests.extend(self.changes.iter().filter(|request| request.epoch == slot.epoch).cloned());
        requests.sort_by_key(|request| encode(&request.change));
        requests.dedup_by_key(|request| encode(&request.change));
    }

    fn extend_report(&self, env: &Env<'_>, slot: Slot, report: &mut BrdReport) {
        self.add_changes(slot, &mut report.requests);
        *report = BrdReport::sign(env.network, env.key, slot, report.requests.clone(), report.valid.clone());
    }
}

impl Behaviour for Unauthorised {
    fn request(&mut self, _: &mut Env<'_>, _: Caller, request: Request) -> Option<Request> {
        match &request {
            Request::Change(change) if !self.changes.contains(change) => self.changes.push(change.clone()),
            Request::Submit(bundle) if bundle.is_approval() => {
                self.approval.take_if(|(last, _)| last != bundle);
                self.approval.get_or_insert_with(|| (bundle.clone(), None));
            }
            _ => {}
        }
        Some(request)
    }

    fn send(&mut self, env: &mut Env<'_>, _: PublicKey, message: Message) -> Option<Message> {
        let Message::Consensus(slot, mut step) = message else { return Some(message) };
        match &mut step {
            Consensus::Brd(Brd::Report(report, _)) => self.extend_report(env, slot, report),
            Consensus::Brd(Brd::Aggregate(set, reports)) if reports.iter().all(|report| report.valid.is_none()) => {
                if let Some(own) = reports.iter_mut().find(|report| report.signer == env.key.public()) {
                    self.extend_report(env, slot, own);
                    self.add_changes(slot, &mut set.requests);
                }
            }
            other => {
                if let Some((batch, (bundle, first))) = proposal(other).zip(self.approval.as_mut())
                    && *first.get_or_insert(slot) == slot
                    && !batch.bundles.contains(bundle)
                {
                    batch.bundles.push(bundle.clone());
                }
            }
        }
        Some(Message::Consensus(slot, step))
    }
}
