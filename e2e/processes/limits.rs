//! Limits that show only in a whole network. `docs/internals/testing.md` names the tests of the others.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use futures::future::{join_all, try_join_all};
use hamava_client::Consistency::Linearizable;
use hamava_client::{Client, Config, Error};
use hamava_kv::{KeyRange, Query, Range};
use hamava_net::{Connection, Identity, Kind, keys};
use hamava_protocol::SecretKey;
use hamava_protocol::codec::{decode, encode};
use hamava_protocol::limits::MAX_FRAME_BYTES;
use hamava_protocol::wire::{self, Read, ReadReply, Reply, Request, When};

use crate::harness::{Machines, TIMEOUT, block_on, request, wait_until};

fn admit(machines: &Machines, name: &str) -> SecretKey {
    let public = machines.run(&["keygen", name]).ok();
    machines.run_at("eu", &["client", "admit", name, public.trim()]).ok();
    keys::read_secret(machines.file(name)).unwrap()
}

fn connect(machines: &Machines, key: SecretKey) -> Client {
    let config = Config::new(machines.seeds("eu"), machines.authority().public(), key);
    block_on(Client::connect(Config { timeout: TIMEOUT, ..config })).unwrap()
}

async fn write_and_read(client: &Client, times: u8) {
    for value in 0..times {
        client.put("modest", vec![value]).await.unwrap();
        assert_eq!(client.get("modest", Linearizable).await.unwrap().unwrap().value, vec![value]);
    }
}

#[test]
fn a_backlog_of_costly_reads_holds_up_no_other_key() {
    flood_with_reads(0);
}

#[test]
fn costly_reads_that_wait_for_one_round_hold_up_no_other_key() {
    flood_with_reads(1);
}

fn flood_with_reads(rounds_ahead: u64) {
    const BACKLOG: usize = 1500;
    let machines = Machines::founded(&[("eu", 4)]);
    let (greedy, modest) = (Identity::new(&admit(&machines, "greedy")), connect(&machines, admit(&machines, "modest")));
    block_on(try_join_all((0..1000).map(|index| modest.put(format!("{index}"), "")))).unwrap();
    let count = Query::Range(Range { count: true, limit: Some(0), ..Range::new(KeyRange::prefix("")) });
    let query = wire::Query::Application(vec![encode(&count).into(); 6]);
    let now = block_on(modest.query(Query::Usage, Linearizable)).unwrap().round;
    let read_at =
        |round| Request::Read(Read { nonce: 0, when: When::AtLeast(round), query: query.clone(), full: false });
    let (read, last) = (encode(&read_at(now + rounds_ahead)), encode(&read_at(now)));

    // The client library would hold most of these back, so they go straight onto a link to each replica.
    let (seeds, answered, refused) = (machines.seeds("eu"), AtomicUsize::new(0), AtomicUsize::new(0));
    let flood = async |address: &String| {
        let mut link = hamava_net::connect(&greedy, address, None, Kind::Client).await.unwrap();
        for _ in 0..BACKLOG {
            link.writer.write(&read).await.unwrap();
        }
        link.writer.write(&last).await.unwrap();
        link.writer.flush().await.unwrap();
        link.reader.next(MAX_FRAME_BYTES).await.unwrap().unwrap();
        link
    };
    let listen = async |mut link: Connection| {
        while let Ok(Some(frame)) = link.reader.next(MAX_FRAME_BYTES).await {
            let is_refusal = matches!(decode(&frame), Ok(Reply::Read(ReadReply { answer: Err(_), .. })));
            (if is_refusal { &refused } else { &answered }).fetch_add(1, Relaxed);
        }
    };
    block_on(async {
        let links = join_all(seeds.iter().map(flood)).await;
        tokio::select! {
            () = write_and_read(&modest, 3) => {}
            _ = join_all(links.into_iter().map(listen)) => panic!("the greedy key lost its links"),
        }
    });
    let (answered, accepted) = (answered.into_inner(), seeds.len() * BACKLOG - refused.into_inner());
    assert!(answered < accepted / 2, "the modest key waited behind {answered} of {accepted} reads");
}

#[test]
fn a_key_that_writes_without_pause_is_told_to_back_off_and_another_is_served() {
    let machines = Machines::founded(&[("eu", 4)]);
    let [greedy, modest] = ["greedy", "modest"].map(|name| connect(&machines, admit(&machines, name)));
    let (value, refused) = (bytes::Bytes::from(vec![7; 256 << 10]), AtomicUsize::new(0));
    let flood = join_all((0..256).map(async |_| {
        loop {
            match greedy.put("greedy", value.clone()).await {
                Err(Error::Overloaded(cause)) if cause.contains("limit of 32 MiB") => break,
                result => drop(result.unwrap()),
            }
        }
        refused.fetch_add(1, Relaxed);
    }));
    block_on(async {
        tokio::select! {
            biased;
            _ = flood => panic!("every write was refused"),
            () = write_and_read(&modest, 2) => {}
        }
    });
    assert!(refused.into_inner() > 0);
}

#[test]
fn a_full_store_refuses_puts_and_still_reads_and_deletes() {
    let mut machines = Machines::founded(&[("eu", 4)]);
    machines.run_at("eu", &["quota", "--data", "10000"]).ok();
    let gateway = machines.start_gateway("eu", "authority.key");
    gateway.put("first", &[1; 6000]);
    let refusal = gateway.call("PUT", "second", &[2; 6000]).unwrap();
    assert!(refusal.status == 507 && refusal.text().contains("quota of 10000 bytes"), "{refusal:?}");
    assert_eq!((gateway.get("first").unwrap().len(), gateway.get("second")), (6000, None));
    let readiness = || request("GET", &format!("{}/readyz", gateway.url), &[], b"").unwrap();
    wait_until("the gateway names the full store", || readiness().text().contains("quota of 10000 bytes"));
    assert_eq!(readiness().status, 200);
    wait_until("a replica names it", || machines.status("eu-0").store_full);
    assert_eq!(gateway.call("DELETE", "first", b"").unwrap().status, 200);
    wait_until("both see the room", || readiness().text() == "ok\n" && !machines.status("eu-0").store_full);
    gateway.put("second", &[2; 6000]);
}
