use super::*;
use crate::ordering::VotedValue;
use crate::testing::fixtures::{context, genesis, key};
use crate::wire::Message;
use crate::{Digest, Output, Payload, View};

const STEP: Duration = Duration::from_millis(2);

/// Member 2 of four, whose probes are answered after `STEP`.
struct Follower {
    cx: Context,
    members: Membership,
    detector: SlowLeaderDetector,
    mempool: Mempool,
    votes: HardState,
}

impl Follower {
    fn new() -> Self {
        let genesis = genesis();
        let cx = context(2);
        let (detector, mempool, votes) = Default::default();
        Self { cx, members: genesis.clusters[0].clone(), detector, mempool, votes }
    }

    fn answer_probes(&mut self) {
        for output in std::mem::take(&mut self.cx.outputs) {
            let Output::Send(_, Message::Probe(nonce)) = output else { panic!("{output:?}") };
            for seed in [3, 4] {
                self.detector.on_probe_answer(self.cx.now + STEP, &self.members, key(seed).public(), nonce);
            }
        }
    }

    /// Runs rounds of so many steps, until the leader is found slow or a minute has passed. Returns whether it was.
    fn finds_slow(&mut self, steps: u32, value: BatchValue, mut before_round: impl FnMut(&mut Self)) -> bool {
        let end = self.cx.now + Duration::from_secs(60);
        while !self.detector.is_slow() && self.cx.now < end {
            self.votes = HardState { round: self.votes.round.next(), ..HardState::default() };
            before_round(self);
            self.detector.charge(&mut self.cx, &self.members, &self.votes, &self.mempool, (true, true));
            self.votes.voted = Some(VotedValue { view: View(0), digest: Digest::default() });
            for _ in 0..steps {
                self.detector.charge(&mut self.cx, &self.members, &self.votes, &self.mempool, (false, true));
                self.answer_probes();
                self.cx.now = self.cx.now + STEP;
            }
            self.detector.on_decided(
                &mut self.cx,
                &self.members,
                &self.mempool,
                (self.votes.round, value),
                Duration::ZERO,
            );
            self.answer_probes();
        }
        self.detector.is_slow()
    }

    fn forward(&mut self) {
        let payload = Payload::Operations(Vec::new());
        let bundle = Bundle::sign(&self.cx.network, &key(9), self.votes.round.0.into(), Round(1), &payload);
        self.mempool.insert(&self.cx.config, crate::ordering::Source::Client(bundle.signer()), bundle.clone()).unwrap();
        self.detector.on_forwarded(self.cx.now, &self.votes, &self.mempool, &bundle);
    }
}

#[test]
fn a_leader_is_slow_at_twice_the_four_steps_of_a_correct_one() {
    let verdicts = [4, 5, 8, 400].map(|steps| Follower::new().finds_slow(steps, BatchValue::default(), |_| {}));
    assert_eq!(verdicts, [false, false, true, true]);
}

#[test]
fn quick_rounds_that_leave_out_bundles_count_only_if_they_are_full() {
    let forward = |follower: &mut Follower| {
        if follower.votes.round.0.is_multiple_of(50) {
            follower.forward();
        }
    };
    let verdict = |is_full| Follower::new().finds_slow(4, BatchValue { is_full, ..BatchValue::default() }, forward);
    assert_eq!([verdict(false), verdict(true)], [true, false]);
}

#[test]
fn quick_rounds_of_bundles_without_effect_do_not_count() {
    assert!(Follower::new().finds_slow(4, BatchValue { is_wasted: true, ..BatchValue::default() }, |_| {}));
}

#[test]
fn the_allowance_grows_until_it_suits_a_cluster_whose_leaders_are_all_slow() {
    let (mut follower, mut replaced) = (Follower::new(), 0);
    while follower.finds_slow(12, BatchValue::default(), |_| {}) {
        follower.detector.on_new_leader(&follower.members);
        replaced += 1;
    }
    assert_eq!((replaced, follower.detector.growths), (4, 2));
    (0..3).for_each(|_| assert!(!follower.finds_slow(4, BatchValue::default(), |_| {})));
    assert_eq!(follower.detector.growths, 0);
}
