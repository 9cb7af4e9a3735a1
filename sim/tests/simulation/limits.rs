//! Load that a cluster cannot serve.

use hamava_protocol::limits::MAX_BUNDLE_BYTES;
use hamava_protocol::{Config, Phase, View};
use hamava_sim::{ClientId, Plan, Task, World, vote_in};

use crate::script::*;

const QUEUE_BYTES: usize = 32 << 10;
const BUNDLE_BYTES: usize = 4 << 10;
const CLIENTS: usize = 80;

fn flooded(mut plan: Plan, hinder: impl FnOnce(&mut World)) -> Verdict {
    (plan.config.queue_bytes, plan.config.queue_bytes_per_client) = (QUEUE_BYTES, QUEUE_BYTES);
    plan.encoded = false;
    let window = plan.window as usize;
    let mut world = found(plan)?;
    hinder(&mut world);
    let clients: Vec<ClientId> = (0..CLIENTS).map(|_| world.client("eu")).collect();
    clients.iter().for_each(|client| world.assign(*client, vec![Task::Bulk(1, BUNDLE_BYTES); 2]));
    // A leader holds its own queue and what the three other members forward from theirs. The clients offer far more.
    let queue = 4 * QUEUE_BYTES;
    for _ in 0..100 {
        world.run_for(seconds(1) / 10)?;
        for status in world.hosts().into_iter().map(|host| world.status(host)) {
            assert!(status.queued_bytes <= queue, "{} bytes are queued", status.queued_bytes);
            assert!(status.buffered_bytes <= 2 * window * queue, "{} bytes are buffered", status.buffered_bytes);
        }
    }
    assert!(world.counters().get("refusals: busy") > 0);
    assert_eq!(world.settle()?, 2 * CLIENTS as u64 + 2);
    Ok(())
}

#[test]
fn queues_stay_bounded_and_clients_back_off_while_a_remote_cluster_stalls() -> Verdict {
    ENGINES.into_iter().try_for_each(|engine| {
        flooded(two_clusters(engine), |world| {
            let stalled = world.members("us");
            world.drop_if(move |packet| stalled.contains(&packet.from));
        })
    })
}

#[test]
fn queues_stay_bounded_and_clients_back_off_while_one_disk_is_slow() -> Verdict {
    for (engine, slow) in ENGINES.into_iter().flat_map(|engine| [(engine, "eu-0"), (engine, "eu-2")]) {
        flooded(two_clusters(engine), |world| world.set_sync_time(world.named(slow), seconds(1) / 5))?;
    }
    Ok(())
}

#[test]
fn the_largest_batches_fit_in_a_frame_in_a_view_change_and_in_a_fetch() -> Verdict {
    for engine in ENGINES {
        let mut world = found(Plan { config: Config::default(), ..one_cluster(4, engine) })?;
        let laggard = world.named("eu-3");
        world.crash(laggard);
        world.drop_if(|packet| {
            vote_in(packet.message)
                .is_some_and(|vote| (vote.ballot.phase, vote.ballot.slot.view) == (Phase::Commit, View(0)))
        });
        let clients: Vec<ClientId> = (0..3).map(|_| world.client("eu")).collect();
        clients.iter().for_each(|client| world.assign(*client, [Task::Bulk(1, MAX_BUNDLE_BYTES - 1024)]));
        world.run_until("all is written", |world| clients.iter().all(|client| world.is_idle(*client)))?;
        assert_eq!(world.settle()?, 3 + 1);
    }
    Ok(())
}
