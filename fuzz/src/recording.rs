//! One short run of the network, with writes, a leave and a dead leader in each cluster. The samples are cut from it,
//! so they follow the formats as those change.

use std::collections::VecDeque;
use std::sync::LazyLock;
use std::time::Duration;

use bytes::Bytes;
use hamava_protocol::codec::encode;
use hamava_protocol::wire::{Message, Query, Read, Reply, Request, SyncRequest, SyncResponse, When};
use hamava_protocol::{
    Access, Admin, Bundle, Caller, Change, ChangeRequest, ClusterId, ConnectionId, Epoch, Grant, Node, Output, Payload,
    Round, Time,
};

use crate::commands;
use crate::world::{self, AUTHORITY, GENESIS, KEYS, MemoryLog, REPLICAS};

/// The time between two steps of the run.
pub const STEP: Duration = Duration::from_millis(250);

/// What reached a replica.
pub enum Input {
    Message(usize, Message),
    Request(Request),
    Step,
}

pub struct Recording {
    pub inputs: [Vec<Input>; REPLICAS],
    pub replies: Vec<Reply>,
    /// The log of the second replica.
    pub records: Vec<Bytes>,
    /// Its whole snapshot.
    pub chunk: Bytes,
}

pub static RECORDING: LazyLock<Recording> = LazyLock::new(|| {
    let log = MemoryLog::default();
    let start = |replica| world::start(replica, if replica == 1 { log.clone() } else { MemoryLog::default() }).ok();
    let mut run = Run { nodes: (0..REPLICAS).map(start).collect(), ..Run::default() };
    let operations = Payload::Operations(commands::commands().iter().map(|command| encode(command).into()).collect());
    run.submit(0, &operations);
    let leave = Change::Leave(KEYS[4].public());
    run.ask(Request::Change(ChangeRequest::sign(&GENESIS.network(), &KEYS[4], &GENESIS.clusters[0], leave)));
    (run.nodes[0], run.nodes[5]) = (None, None);
    let grant = Grant { key: KEYS[AUTHORITY + 1].public(), name: "app".into(), access: Access::ReadOnly };
    run.submit(1, &Payload::Admin(Admin::AdmitClient(grant)));
    (0..24).for_each(|_| run.step());

    let query = Query::Application(commands::queries().iter().map(|query| encode(query).into()).collect());
    run.ask(Request::Read(Read { nonce: 1, when: When::Linearizable, query, full: true }));
    let round = run.nodes[1].as_ref().and_then(|node| node.status(run.now).executed).expect("it has a state");
    let (tips, manifest) = (vec![(ClusterId(1), Round(0))], SyncRequest::Manifest(round));
    for ask in [
        SyncRequest::Charter,
        SyncRequest::Changes(Epoch(0)),
        SyncRequest::Rounds(tips),
        manifest.clone(),
        manifest,
        SyncRequest::Chunk(round, 0),
    ] {
        run.ask(Request::Ask(ask));
    }
    let chunk = run.replies.iter().find_map(|reply| match reply {
        Reply::Answer(SyncResponse::Chunk(_, _, bytes)) => Some(bytes.clone()),
        _ => None,
    });
    let records = log.records().clone();
    Recording { inputs: run.inputs, replies: run.replies, records, chunk: chunk.expect("the run ends in a snapshot") }
});

#[derive(Default)]
struct Run {
    nodes: Vec<Option<Node>>,
    now: Time,
    inputs: [Vec<Input>; REPLICAS],
    replies: Vec<Reply>,
}

impl Run {
    fn submit(&mut self, nonce: u128, payload: &Payload) {
        self.ask(Request::Submit(Bundle::sign(&GENESIS.network(), &KEYS[AUTHORITY], nonce, Round(60), payload)));
    }

    /// Gives `request` to every replica.
    fn ask(&mut self, request: Request) {
        let caller = Caller { link: ConnectionId(0), key: GENESIS.authority };
        for (node, inputs) in self.nodes.iter_mut().zip(&mut self.inputs) {
            if let Some(node) = node {
                node.handle_request(self.now, caller, request.clone()).expect("memory does not fail");
                inputs.push(Input::Request(request.clone()));
            }
        }
        self.step();
    }

    /// Moves the clock on, and delivers messages until there are none.
    fn step(&mut self) {
        self.now = self.now + STEP;
        let mut wire = VecDeque::new();
        for replica in 0..REPLICAS {
            self.inputs[replica].push(Input::Step);
            self.flush(replica, &mut wire);
        }
        while let Some((from, to, message)) = wire.pop_front() {
            if let Some(node) = &mut self.nodes[to] {
                node.handle_message(self.now, KEYS[from].public(), message.clone()).expect("memory does not fail");
                self.inputs[to].push(Input::Message(from, message));
                self.flush(to, &mut wire);
            }
        }
    }

    fn flush(&mut self, replica: usize, wire: &mut VecDeque<(usize, usize, Message)>) {
        let Some(node) = &mut self.nodes[replica] else { return };
        let mut emit = |output| match output {
            Output::Send(keys, message) => {
                let receivers = (0..REPLICAS).filter(|to| keys.contains(&KEYS[*to].public()));
                wire.extend(receivers.map(|to| (replica, to, message.clone())));
            }
            Output::Reply(_, reply) if replica == 1 => self.replies.push(reply),
            _ => {}
        };
        node.flush(self.now, &mut emit).expect("memory does not fail");
    }
}
