//! Faulty replicas that keep within every rule that is checked, and use the gaps between the rules.

use std::time::Duration;

use bytes::Bytes;
use hamava_kv::{Answer as KvAnswer, Command, KvApplication, KvError, Lease, LeaseId, Query};
use hamava_protocol::Phase;
use hamava_protocol::codec::{decode, encode};
use hamava_protocol::limits::MAX_NOTICE_BYTES;
use hamava_protocol::storage::{MemoryStore, Store, Transaction};
use hamava_protocol::wire::{Chunk, Heartbeat, Manifest, Message, SyncRequest, SyncResponse};
use hamava_protocol::{Application, Bundle, ClusterId, Config, Digest, Directory, Engine, Epoch, NetworkId, Payload};
use hamava_protocol::{ClusterEntry, NoticeSender, PublicKey, RestoreState, Round, SecretKey, Time, Version, View};
use hamava_sim::{Attack, Kind, Plan, Property, SimRng, Task, Violation, World};

use crate::script::*;

fn millis(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// Each epoch has one liar while it is in charge: the first has left before the second turns.
#[test]
fn a_former_member_and_one_liar_cannot_give_a_joiner_a_false_state() -> Verdict {
    let mut world = found(one_cluster(5, Engine::HotStuff))?;
    let liars = [world.named("eu-4"), world.named("eu-3")];
    write(&mut world, "eu", 2)?;
    assert!(world.leave(liars[0]));
    world.complete_changes()?;
    write(&mut world, "eu", 10)?;
    world.run_until("the leaver is released", |world| world.host(liars[0]).is_gone())?;

    let (membership, round, digest) = (world.membership("eu").clone(), Round(1000), Digest::of_bytes(b"false"));
    let (cluster, epoch, view) = (membership.cluster, membership.epoch, View(0));
    let seats = vec![ClusterEntry { membership, first: Round(1), last: None }];
    let directory = Directory { seats, busy_until: Round(0), service: RestoreState::Serving };
    let state: Chunk = vec![
        (Bytes::from_static(b"\x01d"), encode(&directory).into()),
        (Bytes::from_static(b"\x01h"), encode(&(round, digest)).into()),
    ];
    let chunk = Bytes::from(encode(&state));
    let heartbeat =
        Heartbeat { cluster, epoch, view, wish: view, executed: Some(round), digest, floor: round, tips: vec![] };
    let lies = [
        Message::Beacon(heartbeat),
        Message::Answer(SyncResponse::Manifest(Manifest { round, chunks: vec![Digest::of_bytes(&chunk)] })),
        Message::Answer(SyncResponse::Chunk(round, 0, chunk)),
    ];

    let joiner = world.join("eu", &[]).expect("the cluster is settled");
    world.drop_if(move |packet| liars.contains(&packet.from) && packet.to == joiner);
    world.run_until("the joiner starts", |world| world.host(joiner).is_up())?;
    for _ in 0..100 {
        for (liar, lie) in liars.into_iter().flat_map(|liar| lies.iter().map(move |lie| (liar, lie))) {
            world.deliver(liar, joiner, lie.clone());
        }
        world.run_for(millis(10))?;
        assert_ne!(world.host(joiner).executed(), Some(round), "the joiner has installed the false state");
    }
    world.complete_changes()
}

/// One correct member's store, in a cluster of four.
struct Member {
    application: KvApplication,
    store: MemoryStore,
}

impl Member {
    /// Executes a round in which this member and a liar both say `notice`.
    fn execute(&mut self, command: Option<Command>, notice: Option<Bytes>) {
        let base = self.store.freeze();
        let mut state = Transaction::new(&*base);
        let operations = Vec::from_iter(command.map(|command| Bytes::from(encode(&command))));
        self.application.execute(&mut state, &operations, false).unwrap();
        for (key, notice) in [1, 2].into_iter().filter_map(|seed| Some((PublicKey([seed; 32]), notice.as_ref()?))) {
            let observe = NoticeSender { key, cluster: ClusterId(1), epoch: Epoch(0), needed: 2, clusters: 1 };
            self.application.notice(&mut state, observe, notice).unwrap();
        }
        self.application.end_round(&mut state).unwrap();
        self.store.apply(state.into_writes()).unwrap();
    }

    fn has_lease(&self) -> bool {
        let answers = self.application.query(&*self.store.freeze(), &[encode(&Query::Leases).into()]).unwrap();
        let answer: Result<KvAnswer, KvError> = decode(&answers[0]).unwrap();
        matches!(answer, Ok(KvAnswer::Leases { ids, .. }) if !ids.is_empty())
    }
}

/// The leader holds notices back for under 3 s, and orders the last of them behind a renewal.
#[test]
fn a_liar_and_a_member_that_pauses_over_a_renewal_end_no_lease_early() {
    let (id, ttl, renewed): (LeaseId, u64, u64) = (7, 10_000, 3800);
    let mut member = Member { application: KvApplication::default(), store: MemoryStore::default() };
    member.application.load(&*member.store.freeze()).unwrap();
    member.application.set_version(Version::V2);
    member.execute(Some(Command::Grant(Lease { id, ttl: ttl as i64 / 1000 })), None);
    let mut held = None;
    for now in (0..=2000).step_by(100) {
        held = member.application.tick(Time(millis(now)), false).or(held);
        member.execute(None, None);
    }
    member.execute(Some(Command::Renew(id)), held);
    for now in (renewed + 100..renewed + ttl + 1000).step_by(100) {
        let notice = member.application.tick(Time(millis(now)), false);
        member.execute(None, notice);
        assert!(member.has_lease() || now >= renewed + ttl, "the lease ends {} ms after its renewal", now - renewed);
    }
    assert!(!member.has_lease());
}

fn loaded(mut plan: Plan, writers: usize, task: &Task) -> Result<World, Violation> {
    (plan.config, plan.encoded, plan.bundle_lifetime) = (Config::default(), false, 1 << 16);
    let mut world = found(plan)?;
    for _ in 0..writers {
        let client = world.client("eu");
        world.assign(client, vec![task.clone(); 5000]);
    }
    Ok(world)
}

/// The writes that complete while `run` runs.
fn writes_during(world: &mut World, run: impl FnOnce(&mut World) -> Verdict) -> Result<u64, Violation> {
    let before = world.counters().get("writes: acknowledged");
    run(world)?;
    Ok(world.counters().get("writes: acknowledged") - before)
}

fn require_half(world: &World, done: u64, usual: u64) -> Verdict {
    let detail = format!("{done} writes, not {usual}, and {} leader changes", world.counters().get("leader changes"));
    require(2 * done >= usual, Property::Timeliness, &detail)
}

#[test]
fn a_slow_leader_is_replaced_though_more_waits_than_one_batch_holds() -> Verdict {
    let (writers, task) = (24, Task::Bulk(1, 1 << 19));
    for engine in ENGINES {
        let mut plan = one_cluster(4, engine);
        let usual = writes_during(&mut loaded(plan.clone(), writers, &task)?, |world| world.run_for(seconds(3)))?;
        plan.clusters[0].attacks.push((0, Attack::DelayProposals(70)));
        let mut world = loaded(plan, writers, &task)?;
        world.run_at_most(seconds(30), |world| world.counters().get("leader changes") > 0)?;
        world.run_for(seconds(1))?;
        let done = writes_during(&mut world, |world| world.run_for(seconds(3)))?;
        require_half(&world, done, usual)?;
    }
    Ok(())
}

/// The network's identity and the key of the last member of `eu`, which the seed has drawn after the authority's.
fn credentials(world: &mut World, seed: u64) -> Result<(NetworkId, SecretKey), Violation> {
    let (members, mut rng) = (world.members("eu"), SimRng::new(seed));
    let last = members[members.len() - 1];
    let key = std::iter::repeat_with(|| rng.key()).nth(members.len()).expect("there is no end to keys");
    assert_eq!(key.public(), world.host(last).key());
    let tap = Tap::on(world, |packet| matches!(packet.message, Message::Answer(SyncResponse::Charter(_))));
    world.deliver(last, members[0], Message::Ask(SyncRequest::Charter));
    world.run_until("the charter is sent", |_| tap.len() > 0)?;
    let Some((.., Message::Answer(SyncResponse::Charter(lineage)))) = tap.take().pop() else { unreachable!() };
    Ok((lineage.genesis.network(), key))
}

#[test]
fn a_follower_that_sends_the_largest_notices_costs_at_most_half_of_the_throughput() -> Verdict {
    for (size, seed) in [(4, 0), (4, 1), (7, 0), (7, 1)] {
        let mut world = loaded(Plan { seed, ..one_cluster(size, engine_of(seed)) }, 12, &Task::Write)?;
        let ((network, key), members) = (credentials(&mut world, seed)?, world.members("eu"));
        let usual = writes_during(&mut world, |world| world.run_for(seconds(2)))?;
        let (payload, mut nonce) = (Payload::Notice(vec![0; MAX_NOTICE_BYTES - 256].into()), 0);
        let done = writes_during(&mut world, |world| {
            for _ in 0..100 {
                let leader = [false, false, false, false, true].map(|overdue| (members[0], overdue));
                for (to, overdue) in leader.into_iter().chain(members[1..size - 1].iter().map(|member| (*member, true)))
                {
                    nonce += 1;
                    let bundle = Bundle::sign(&network, &key, nonce, Round(10_000), &payload);
                    world.deliver(members[size - 1], to, Message::Forward { bundle, overdue });
                }
                world.run_for(millis(20))?;
            }
            Ok(())
        })?;
        require_half(&world, done, usual)?;
    }
    Ok(())
}

/// Rounds then need the one member with a slow disk, and probes do not. Leaders go until the allowance has grown.
#[test]
fn a_follower_that_answers_probes_and_never_votes_deposes_only_a_few_leaders() -> Verdict {
    for engine in ENGINES {
        let mut world = loaded(one_cluster(4, engine), 4, &Task::Write)?;
        let (slow, liar) = (world.named("eu-2"), world.named("eu-3"));
        world.set_sync_time(slow, millis(40));
        world.drop_if(move |packet| packet.from == liar && matches!(packet.kind, Kind::Vote(_)));
        world.run_for(seconds(240))?;
        let changes = world.counters().get("leader changes");
        require(changes <= 12, Property::Stability, &format!("{engine:?}: {changes} leader changes"))?;
    }
    Ok(())
}

/// The log is cut only behind rounds, so what an idle replica appends stays.
#[test]
fn probes_do_not_grow_the_log_of_an_idle_replica() -> Verdict {
    let mut world = found(one_cluster(4, Engine::HotStuff))?;
    let (victim, liar) = (world.named("eu-1"), world.named("eu-3"));
    write(&mut world, "eu", 2)?;
    let mut log_after_probes = || -> Result<u64, Violation> {
        for nonce in 0..1200 {
            world.deliver(liar, victim, Message::Probe(nonce));
            world.run_for(millis(50))?;
        }
        Ok(world.host(victim).disk().log_bytes())
    };
    let (first, second) = (log_after_probes()?, log_after_probes()?);
    require(second <= first + 4096, Property::BoundedMemory, &format!("the log grows from {first} to {second} bytes"))
}

/// The leader then needs no STOPDATA, and the others expect SYNC.
#[test]
fn a_leader_stays_though_its_followers_hold_an_earlier_views_proof_of_the_last_block() -> Verdict {
    let mut world = found(one_cluster(4, Engine::BftSmart))?;
    let members = world.members("eu");
    let (first, second) = (members[0], members[1]);
    // Each of the first two leaders is the only one to hear that its own view has decided the block.
    let unheard = world.drop_if(move |packet| {
        let decides = hamava_sim::vote_in(packet.message).filter(|vote| vote.ballot.phase == Phase::Commit);
        let leader = |view: View| if view == View(0) { first } else { second };
        packet.kind == Kind::Fetch || decides.is_some_and(|vote| packet.to != leader(vote.ballot.slot.view))
    });
    let client = begin_writes(&mut world, "eu", 3);
    world.run_until("the second view has decided", |world| world.host(second).executed() == Some(Round(1)))?;
    world.drop_if(move |packet| packet.kind == Kind::Fetch && packet.from == second);
    world.run_for(millis(20))?;
    world.lift(unheard);
    world.run_until("all is written", |world| world.is_idle(client))?;
    assert_eq!(world.counters().get("leader changes"), 1);
    Ok(())
}
