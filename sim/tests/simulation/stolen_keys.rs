//! What a stolen key or an old approval can do, with the help of a faulty member.

use hamava_protocol::authority::{Action, Approval, ClientEntry, Delegation, Proposal, Rights, Root};
use hamava_protocol::simulation::Fault;
use hamava_protocol::{Admission, Change, ChangeRequest, Engine, Member, Outcome, Payload, SecretKey};
use hamava_sim::{Attack, Finished, Plan, Property, SimRng, Task, Violation, World};

use crate::script::*;

const SEEDS: u64 = 4;
/// When every approval here expires.
const EXPIRY: u64 = 1_800_000_000;

pub fn approval(world: &World, generation: u32, action: Action, signers: &[&SecretKey]) -> Approval {
    let (network, name) = (world.network().id, "sim".into());
    let proposal = Proposal { network, name, generation, nonce: 0, expires: EXPIRY, action };
    let mut approval = Approval { proposal, signatures: Default::default() };
    signers.iter().for_each(|key| approval.sign(key));
    approval
}

fn execute(world: &mut World, generation: u32, action: Action, signers: &[&SecretKey]) -> Verdict {
    let (client, approval) = (world.client("eu"), approval(world, generation, action, signers));
    let finished = world.perform(client, Task::Order(Payload::Approval(approval.into())))?;
    assert!(matches!(finished, Finished::Executed(_, Outcome::Applied(_))), "{finished:?}");
    world.run_for(seconds(1))
}

fn keys<const N: usize>() -> [SecretKey; N] {
    let mut rng = SimRng::new(u64::MAX);
    [(); N].map(|()| rng.key())
}

/// Six replicas, of which the one at `faulty` takes any request.
fn with_accomplice(seed: u64, engine: Engine, faulty: usize) -> Result<World, Violation> {
    let mut plan = Plan { seed, ..one_cluster(6, engine) };
    plan.clusters[0].attacks.push((faulty, Attack::IgnoreAuthority));
    found(plan)
}

/// Makes the root two of three new keys. The first key stays a client, since the simulator's clients use it.
fn rotate(world: &mut World) -> Result<[SecretKey; 3], Violation> {
    let (first, [a, b, c]) = (world.first_key().clone(), keys());
    let root = Root { generation: 1, threshold: 2, keys: [&a, &b, &c].map(SecretKey::public).into() };
    execute(world, 0, Action::Rotate(root), &[&first, &a, &b, &c])?;
    let client = ClientEntry { key: first.public(), name: "first".into(), rights: Rights::all(), region: None };
    execute(world, 1, Action::AdmitClient(client), &[&a, &b])?;
    Ok([a, b, c])
}

/// The thief asks for a join and a leave, while another member leaves by its own key.
fn thief_changes_nothing(world: &mut World, stolen: &SecretKey, is_of_region: bool) -> Verdict {
    let (network, members, [.., joiner]) = (*world.network(), world.membership("eu").clone(), keys::<8>());
    let member = Member { name: "thief".into(), key: joiner.public(), address: "thief:7000".into() };
    let admission = Box::new(Admission::sign(&network, stolen, &members, member, None));
    let victim = world.host(world.named("eu-3")).key();
    let (join, leave) = match is_of_region {
        true => (Change::JoinByRegion(admission), Change::LeaveByRegion(victim)),
        false => (Change::Join(admission), Change::Leave(victim)),
    };
    world.request_change(&ChangeRequest::sign(&network, &joiner, &members, join));
    world.request_change(&ChangeRequest::sign(&network, stolen, &members, leave));
    assert!(world.leave(world.named("eu-5")));
    world.complete_changes()?;
    let members = world.membership("eu");
    let is_intact = members.contains(victim) && !members.contains(joiner.public());
    require(is_intact, Property::Validity, "a key that was replaced has changed the members")?;
    world.settle().map(drop)
}

#[test]
fn a_regions_key_that_was_replaced_changes_no_members() {
    catches_in(SEEDS, Fault::BrdSkipsAuthority, Property::Validity, |seed| {
        let mut world = with_accomplice(seed, engine_of(seed), seed as usize / 2 % 2)?;
        let (first, cluster, [stolen, new]) = (world.first_key().clone(), world.membership("eu").cluster, keys());
        for key in [stolen.public(), new.public()] {
            let delegation = Delegation { cluster, name: "eu".into(), key, rights: Rights::all() };
            execute(&mut world, 0, Action::Delegate(delegation), &[&first])?;
        }
        thief_changes_nothing(&mut world, &stolen, true)
    });
}

#[test]
fn the_first_key_changes_no_members_after_a_rotation() {
    catches_in(SEEDS, Fault::BrdSkipsAuthority, Property::Validity, |seed| {
        let mut world = with_accomplice(seed, engine_of(seed), seed as usize / 2 % 2)?;
        rotate(&mut world)?;
        let stolen = world.first_key().clone();
        thief_changes_nothing(&mut world, &stolen, false)
    });
}

#[test]
fn a_learner_that_the_first_key_admits_after_a_rotation_gets_no_state() -> Verdict {
    let mut world = found(one_cluster(4, Engine::HotStuff))?;
    rotate(&mut world)?;
    let learner = world.join("eu", &[]).unwrap();
    world.run_for(seconds(10))?;
    assert_eq!(world.status(learner).executed, None);
    Ok(())
}

/// Delivers an approval to survive a loss, beside a write that gives the leader a batch to add it to.
fn has_no_effect(world: &mut World, approval: Approval) -> Verdict {
    let thief = world.client("eu");
    world.assign(thief, [Task::Order(Payload::Approval(approval.into()))]);
    world.run_for(seconds(1) / 10)?;
    write(world, "eu", 2)?;
    world.abandon(thief);
    world.settle()?;
    require(world.status(world.named("eu-1")).survive == 0, Property::Validity, "the approval was executed")
}

#[test]
fn one_key_of_a_root_that_needs_two_approves_nothing() {
    catches_in(SEEDS, Fault::OneRootKeyApproves, Property::Validity, |seed| {
        let mut world = with_accomplice(seed, engine_of(seed), 0)?;
        let ([stolen, other, _], first) = (rotate(&mut world)?, world.first_key().clone());
        let alone = approval(&world, 1, Action::Survive(1), &[&stolen, &first]);
        has_no_effect(&mut world, alone)?;
        execute(&mut world, 1, Action::Survive(1), &[&stolen, &other])?;
        assert_eq!(world.status(world.named("eu-1")).survive, 1);
        Ok(())
    });
}

#[test]
fn a_leader_gets_no_votes_for_an_approval_that_has_expired() {
    catches_in(SEEDS, Fault::ExpiredApprovalOrdered, Property::Validity, |seed| {
        let mut world = with_accomplice(seed, engine_of(seed), 0)?;
        world.members("eu").into_iter().skip(1).for_each(|host| world.set_wall_clock(host, EXPIRY + 3600));
        let expired = approval(&world, 0, Action::Survive(1), &[world.first_key()]);
        has_no_effect(&mut world, expired)
    });
}
