//! When the result of a read is proven.
//!
//! A write is acknowledged only after every cluster has certified its round, so after a quorum of this cluster has
//! commit-voted in that round. Any quorum of replies therefore includes a correct member whose `high` is at least
//! that round. A result that a correct member read at or after a quorum's `high` misses no acknowledged write.
//!
//! The same argument covers a stale membership. The round that ended the client's epoch is below some correct
//! member's `high`, a correct member that read at or after it reports the newer epoch, and its reply does not count.
//!
//! Only `f + 1` members have to evaluate the read. A client may ask the others [for their `high`](ReadTally::HIGH_ONLY).

use std::collections::BTreeMap;

use bytes::Bytes;

use crate::quorum::kth_highest;
use crate::wire::{Answered, Query, ReadReply, Refusal};
use crate::{Digest, Epoch, Membership, PublicKey, Round};

/// How many of one member's answers are kept: the first, and those to later attempts at lining up.
const ANSWERS_PER_MEMBER: usize = 4;

/// A proven result.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ProvenRead {
    /// A correct member read it at this round.
    pub round: Round,
    /// The result.
    pub result: Bytes,
    /// The median of the members' estimates. For a linearizable read it lies between those of correct members.
    pub estimate: u64,
}

/// What the reader does next.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ReadStep {
    /// Return this.
    Done(ProvenRead),
    /// So many members refused for this one reason that a correct one did, and the others cannot make the read.
    Refused(Refusal),
    /// The answers so far prove nothing. Unless others arrive in a moment, ask every member again with the same
    /// nonce, [`When::Exactly`](crate::wire::When::Exactly) this round and `full`, and feed the replies to this tally.
    Align(Round),
    /// Wait for more replies.
    Wait,
}

/// The replies to one read, from the members of one epoch. When the client learns a newer epoch it starts afresh.
#[derive(Debug)]
pub struct ReadTally {
    linearizable: bool,
    epoch: Epoch,
    answers: BTreeMap<PublicKey, Vec<Answered>>,
    /// The digest of the answer to [`ReadTally::HIGH_ONLY`], if some members are asked that.
    no_result: Option<Digest>,
    refusals: BTreeMap<PublicKey, Refusal>,
}

impl ReadTally {
    /// A read of nothing. Under the nonce of another read, its answer adds a member's `high` to that read's tally.
    pub const HIGH_ONLY: Query = Query::Application(Vec::new());

    /// A tally for a read sent to `members`.
    pub fn new(members: &Membership, linearizable: bool) -> Self {
        Self {
            linearizable,
            epoch: members.epoch,
            answers: BTreeMap::new(),
            no_result: None,
            refusals: BTreeMap::new(),
        }
    }

    /// Makes the tally expect answers to [`ReadTally::HIGH_ONLY`], and take none of them for a result. The read itself
    /// must have a query for the application.
    #[must_use]
    pub fn with_highs(self) -> Self {
        Self { no_result: Some(Digest::of(&Vec::<Bytes>::new())).filter(|_| !planted!(HighCountsAsResult)), ..self }
    }

    /// Counts a reply whose nonce is this read's.
    pub fn add(&mut self, members: &Membership, from: PublicKey, reply: ReadReply) -> ReadStep {
        if members.epoch != self.epoch {
            return ReadStep::Wait;
        }
        if members.contains(from) && reply.epoch == self.epoch {
            match reply.answer {
                Ok(answer) => self.keep(from, answer),
                Err(refusal) => drop(self.refusals.insert(from, refusal)),
            }
        }
        self.step(members)
    }

    fn keep(&mut self, from: PublicKey, mut answer: Answered) {
        answer.result.take_if(|result| Digest::of_bytes(result) != answer.digest);
        let kept = self.answers.entry(from).or_default();
        if kept.len() == ANSWERS_PER_MEMBER {
            kept.remove(1);
        }
        kept.push(answer);
    }

    fn step(&self, members: &Membership) -> ReadStep {
        let weak_quorum = members.weak_quorum();
        let refused =
            |refusal: &&Refusal| self.refusals.values().filter(|other| other == refusal).count() >= weak_quorum;
        if let Some(refusal) = self.refusals.values().find(refused) {
            return ReadStep::Refused(*refusal);
        }
        let Some(floor) = self.floor(members) else {
            return ReadStep::Wait;
        };
        for candidate in self.answers.values().flatten() {
            if let Some(result) = &candidate.result
                && candidate.round >= floor
                && Some(candidate.digest) != self.no_result
                && self.agreeing(candidate) >= weak_quorum
            {
                let estimates = self.answers.values().filter_map(|kept| kept.first()).map(|answer| answer.estimate);
                let estimate = kth_highest(estimates, self.answers.len().div_ceil(2)).unwrap_or_default();
                return ReadStep::Done(ProvenRead { round: candidate.round, result: result.clone(), estimate });
            }
        }
        self.reached(weak_quorum).map_or(ReadStep::Wait, |round| ReadStep::Align(round.max(floor)))
    }

    /// The lowest round that is at or after the `high` of a whole quorum.
    fn floor(&self, members: &Membership) -> Option<Round> {
        if !self.linearizable {
            return Some(Round(0));
        }
        let highs = self.answers.values().filter_map(|kept| kept.iter().map(|answer| answer.high).min());
        kth_highest(highs.map(std::cmp::Reverse), members.quorum()).map(|lowest| lowest.0)
    }

    /// How many members read the same result at the same round. If rounds could differ, a liar could date a new
    /// result back, and a later read "at least at that round" could return an older one.
    fn agreeing(&self, with: &Answered) -> usize {
        let agrees = |answer: &Answered| (answer.round, answer.digest) == (with.round, with.digest);
        self.answers.values().filter(|kept| kept.iter().any(agrees)).count()
    }

    /// The highest round at or after which `weak_quorum` members have answered.
    fn reached(&self, weak_quorum: usize) -> Option<Round> {
        let latest =
            |kept: &Vec<Answered>| kept.iter().filter(|it| Some(it.digest) != self.no_result).map(|it| it.round).max();
        kth_highest(self.answers.values().filter_map(latest), weak_quorum)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{ClusterId, Engine, Member};

    #[test]
    fn a_liar_cannot_date_a_result_back() {
        let member = |seed: u8| Member { name: seed.to_string(), key: PublicKey([seed; 32]), address: String::new() };
        let members = Membership::new(ClusterId(1), "eu".into(), Engine::HotStuff, (0..4).map(member).collect());
        let members = members.unwrap();
        let mut tally = ReadTally::new(&members, false);
        let mut answer = |from: u8, round: u64| {
            let (round, digest) = (Round(round), Digest::of_bytes(b"new"));
            let answer = Ok(Answered { round, high: round, digest, result: Some("new".into()), estimate: 0 });
            tally.add(&members, member(from).key, ReadReply { nonce: 0, epoch: members.epoch, answer })
        };
        assert_eq!([answer(0, 10), answer(1, 5)], [ReadStep::Wait, ReadStep::Align(Round(5))]);
        assert_eq!(answer(2, 10), ReadStep::Done(ProvenRead { round: Round(10), result: "new".into(), estimate: 0 }));
    }
}
