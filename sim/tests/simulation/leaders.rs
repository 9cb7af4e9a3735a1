//! Leaders that fail, and replicas that think so.

use hamava_protocol::wire::Message;
use hamava_protocol::{Engine, Phase, View};
use hamava_sim::{Attack, ClusterPlan, Finished, Kind, LinkConditions, Plan, Task};

use crate::script::*;

#[test]
fn commits_resume_as_each_replica_falls_silent_in_turn() -> Verdict {
    for (engine, size) in ENGINES.into_iter().flat_map(|engine| [(engine, 4), (engine, 7)]) {
        let mut world = found(one_cluster(size, engine))?;
        for silent in world.members("eu") {
            let rule = world.drop_if(move |packet| packet.from == silent);
            write(&mut world, "eu", 2)?;
            world.lift(rule);
        }
        assert!(world.counters().get("leader changes") >= size as u64, "each was the leader when it fell silent");
        world.settle()?;
    }
    Ok(())
}

#[test]
fn a_replica_that_complains_alone_as_the_decision_arrives_keeps_executing() -> Verdict {
    for (engine, complains_first) in ENGINES.into_iter().flat_map(|engine| [(engine, true), (engine, false)]) {
        let mut world = found(one_cluster(4, engine))?;
        let lone = world.named("eu-3");
        let complaints = Tap::on(&mut world, move |packet| {
            packet.from == lone
                && matches!(packet.message, Message::Beacon(heartbeat) if heartbeat.wish > heartbeat.view)
        });
        let decides = |kind| matches!(kind, Kind::Quorum(Phase::Commit) | Kind::Vote(Phase::Commit));
        let decision = Tap::on(&mut world, move |packet| packet.to == lone && decides(packet.kind));
        let late =
            world.drop_if(move |packet| packet.to == lone && (decides(packet.kind) || packet.kind == Kind::Fetch));
        write(&mut world, "eu", 1)?;

        if complains_first {
            world.run_until("it complains", |_| complaints.len() > 0)?;
        } else {
            // Its timer runs out while the decision waits for the next flush.
            world.run_for(seconds(1) * 9 / 10)?;
            world.set_sync_time(lone, seconds(1) / 2);
        }
        assert!(world.host(lone).executed() < world.host(world.named("eu-0")).executed());
        decision.take().into_iter().for_each(|(from, to, message)| world.deliver(from, to, message));
        world.run_until("it has executed", |world| world.host(lone).executed() > Some(Default::default()))?;
        world.lift(late);
        world.set_sync_time(lone, seconds(0));

        // From here on no quorum forms without it.
        world.crash(world.named("eu-2"));
        write(&mut world, "eu", 5)?;
        assert_eq!(world.status(lone).view, View(0));
        world.settle()?;
    }
    Ok(())
}

#[test]
fn a_request_takes_effect_once_whichever_phase_the_leader_dies_in() -> Verdict {
    let hotstuff =
        [Phase::Prepare, Phase::PreCommit, Phase::Commit].map(|phase| (Engine::HotStuff, Kind::Quorum(phase)));
    let bftsmart = [Phase::Prepare, Phase::Commit].map(|phase| (Engine::BftSmart, Kind::Vote(phase)));
    let either = ENGINES.into_iter().flat_map(|engine| [(engine, Kind::Proposal), (engine, Kind::Inter)]);
    for (engine, last_words) in hotstuff.into_iter().chain(bftsmart).chain(either) {
        for hearers in 0..=3 {
            let mut world = found(two_clusters(engine))?;
            let leader = world.named("eu-0");
            let said = Tap::on(&mut world, move |packet| packet.from == leader && packet.kind == last_words);
            let mut sent = 0;
            world.drop_if(move |packet| {
                sent += usize::from(packet.from == leader && packet.kind == last_words);
                packet.from == leader && sent > hearers
            });
            let client = begin_writes(&mut world, "eu", 1);
            world.run_until("the leader is in that phase", |_| said.len() > 0)?;
            world.crash(leader);
            world.run_until("the client is done", |world| world.is_idle(client))?;
            assert_eq!(world.settle()?, 1 + 2, "{engine:?}, {last_words:?} to {hearers}");
        }
    }
    Ok(())
}

#[test]
fn two_leaders_in_a_row_that_withhold_reconfigurations_are_replaced() -> Verdict {
    for (engine, seed) in ENGINES.into_iter().flat_map(|engine| (0..4).map(move |seed| (engine, seed))) {
        let eu = ClusterPlan::new("eu", 7, engine).with(0, Attack::WithholdChanges).with(1, Attack::WithholdChanges);
        let mut world = found(Plan { seed, ..Plan::new([eu]) })?;
        world.join("eu", &[]).unwrap();
        world.complete_changes()?;
        assert_eq!(world.members("eu").len(), 8);
        world.settle()?;
    }
    Ok(())
}

#[test]
fn leaders_of_two_clusters_that_withhold_batches_at_once_stop_nothing() -> Verdict {
    let withholding = |name, engine| ClusterPlan::new(name, 4, engine).with(0, Attack::WithholdBatches);
    let mut world = found(Plan::new([withholding("eu", Engine::HotStuff), withholding("us", Engine::BftSmart)]))?;
    write(&mut world, "eu", 3)?;
    write(&mut world, "us", 3)?;
    world.settle().map(drop)
}

#[test]
fn forged_certificates_are_refused_and_the_valid_batches_accepted() -> Verdict {
    for engine in ENGINES {
        let mut plan = two_clusters(engine);
        plan.clusters[0].attacks.push((2, Attack::ForgeCertificates));
        let mut world = found(plan)?;
        for _ in 0..5 {
            let rejected = world.counters().get("Byzantine messages rejected");
            world.run_for(seconds(3))?;
            assert!(world.counters().get("Byzantine messages rejected") > rejected);
            write(&mut world, "eu", 1)?;
        }
        assert_eq!(world.counters().get("leader changes"), 0);
        assert_eq!(world.settle()?, 5 + 2);
    }
    Ok(())
}

#[test]
fn a_leader_that_keeps_rounds_going_and_leaves_out_a_bundle_is_replaced() -> Verdict {
    for (engine, seed) in ENGINES.into_iter().flat_map(|engine| (0..4).map(move |seed| (engine, seed))) {
        let mut plan = Plan { seed, encoded: false, ..one_cluster(4, engine) };
        plan.clusters[0].attacks.push((0, Attack::Censor));
        let mut world = found(plan)?;
        // The censor orders about half of these, so no round is ever late.
        let mut clients = Vec::new();
        for _ in 0..60 {
            clients.push(begin_writes(&mut world, "eu", 1));
            world.run_for(seconds(1) / 10)?;
        }
        assert!(clients[..10].iter().all(|client| world.is_idle(*client)), "{}", world.describe());
        assert_eq!(world.counters().get("leader changes"), 1);
        world.settle()?;
    }
    Ok(())
}

#[test]
fn complaints_from_two_clusters_replace_a_withholding_leader_once() -> Verdict {
    for engine in ENGINES {
        let mut plan = two_clusters(engine);
        plan.clusters.push(ClusterPlan::new("asia", 4, engine));
        let mut world = found(plan)?;
        let leader = world.named("eu-0");
        world.drop_if(move |packet| packet.from == leader && packet.remote);
        write(&mut world, "us", 6)?;
        world.run_for(seconds(10))?;
        let changes = ["leader changes", "leader changes: remote complaint"].map(|what| world.counters().get(what));
        assert_eq!(changes, [1, 1]);
        world.settle()?;
    }
    Ok(())
}

#[test]
fn a_region_that_is_down_deposes_no_leader_elsewhere() -> Verdict {
    for engine in ENGINES {
        let mut world = found(two_clusters(engine))?;
        write(&mut world, "eu", 2)?;
        world.members("us").into_iter().for_each(|host| world.crash(host));
        let client = begin_writes(&mut world, "eu", 1);
        world.run_for(seconds(60))?;
        assert!(!world.is_idle(client));
        assert_eq!(world.status(world.named("eu-1")).waiting_for, [world.membership("us").cluster]);
        world.settle()?;
        assert_eq!(world.counters().get("leader changes"), 0);
    }
    Ok(())
}

#[test]
fn an_idle_network_runs_no_rounds_and_keeps_its_leaders() -> Verdict {
    for engine in ENGINES {
        let mut world = found(Plan { window: 8, drift: 25, ..two_clusters(engine) })?;
        write(&mut world, "eu", 10)?;
        world.join("us", &[]).unwrap();
        world.complete_changes()?;
        world.run_for(seconds(5))?;
        let (rounds, reader) = (world.counters().get("rounds"), world.client("us"));
        world.run_for(seconds(60))?;
        assert_eq!(world.perform(reader, Task::Read)?, Finished::Read(10));
        assert_eq!((world.counters().get("rounds"), world.counters().get("leader changes")), (rounds, 0));
    }
    Ok(())
}

#[test]
fn timeouts_grow_until_rounds_fit_in_them() -> Verdict {
    for engine in ENGINES {
        let mut world = found(two_clusters(engine))?;
        world.set_conditions(LinkConditions { lag: 1200, ..LinkConditions::default() });
        write(&mut world, "eu", 3)?;
        assert!(world.counters().get("leader changes") > 0);
        world.settle()?;
    }
    Ok(())
}
