//! A table of links on loopback, with the test in the place of the node's thread.

use std::sync::mpsc::Receiver;

use hamava_protocol::wire::{Message, Request, SyncRequest};
use hamava_protocol::{Epoch, Invalid, SecretKey, codec};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Runtime;
use tokio::time::timeout;

use super::listener::{HANDSHAKES, accept};
use super::*;
use crate::runtime::inbox::CloseReason;

const DEADLINE: Duration = Duration::from_secs(30);

#[derive(Default)]
struct Known {
    members: HashMap<PublicKey, String>,
    clients: Vec<PublicKey>,
}

impl PeerDirectory for Known {
    fn address_of(&self, key: PublicKey) -> Option<&str> {
        self.members.get(&key).map(String::as_str)
    }

    fn knows(&self, key: PublicKey) -> bool {
        self.members.contains_key(&key) || self.clients.contains(&key)
    }
}

struct Fixture {
    transport: Transport,
    known: Known,
    inputs: Receiver<Input>,
    address: String,
    runtime: Runtime,
}

fn key(seed: u8) -> SecretKey {
    SecretKey::from_seed([seed; 32])
}

fn message(number: u64) -> Bytes {
    codec::encode(&Message::Collected(Epoch(number))).into()
}

impl Fixture {
    fn new() -> Self {
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let (inbox, inputs) = Inbox::new();
        let identity = Identity::new(&key(0));
        let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let address = listener.local_addr().unwrap().to_string();
        runtime.spawn(accept(listener, Some(identity.clone()), inbox.clone()));
        let network = hamava_protocol::NetworkId { id: Default::default(), authority: Default::default() };
        let transport =
            Transport::new(runtime.handle().clone(), (identity, network), inbox, Arc::new(Metrics::new().unwrap()));
        Self { transport, known: Known::default(), inputs, address, runtime }
    }

    fn wait<T>(&self, work: impl Future<Output = T>) -> T {
        self.runtime.block_on(async { timeout(DEADLINE, work).await.unwrap() })
    }

    fn input(&self) -> Input {
        self.inputs.recv_timeout(DEADLINE).unwrap()
    }

    fn connect(&mut self, seed: u8, kind: Kind) -> Connection {
        let ours = self.wait(hamava_net::connect(&Identity::new(&key(seed)), &self.address, None, kind)).unwrap();
        let Input::Opened(theirs, _) = self.input() else { panic!("expected a new link") };
        self.transport.adopt(theirs, &self.known);
        ours
    }

    fn write(&self, connection: &mut Connection, frame: &[u8]) {
        self.wait(async { connection.writer.write(frame).await.and(connection.writer.flush().await) }).unwrap();
    }

    /// The next frame that is no heartbeat, or `None` once the link is closed.
    fn read(&self, connection: &mut Connection) -> Option<Bytes> {
        self.wait(async {
            loop {
                match connection.reader.next(usize::MAX).await {
                    Ok(Some(frame)) if frame.is_empty() => {}
                    other => return other.ok().flatten(),
                }
            }
        })
    }
}

#[test]
fn a_replica_without_an_address_is_answered_over_the_link_that_it_opened() {
    let mut fixture = Fixture::new();
    let mut learner = fixture.connect(1, Kind::Replica);
    fixture.write(&mut learner, &message(1));
    assert!(
        matches!(fixture.input(), Input::Message(from, Message::Collected(Epoch(1)), _) if from.key == key(1).public())
    );
    fixture.transport.send(key(1).public(), message(2));
    assert_eq!(fixture.read(&mut learner), Some(message(2)));
    fixture.transport.close(Peer::Replica(key(1).public()));
    assert_eq!(fixture.read(&mut learner), None);
}

#[test]
fn a_failed_dial_is_tried_again_at_the_address_of_the_moment_and_delayed_frames_keep_their_order() {
    let mut fixture = Fixture::new();
    let peer = key(1).public();
    fixture.known.members.insert(peer, "no port".into());
    fixture.transport.send(peer, message(1));
    fixture.transport.dial(&fixture.known);
    let Input::Closed(link, _, CloseReason::Lost(why)) = fixture.input() else { panic!("expected a failed dial") };
    fixture.transport.remove(link, &why);

    let listener = fixture.wait(TcpListener::bind("127.0.0.1:0")).unwrap();
    fixture.known.members.insert(peer, listener.local_addr().unwrap().to_string());
    let delay = Duration::from_millis(150);
    fixture.transport.review([(peer, delay)].into(), &fixture.known);
    let sent = Instant::now();
    (2..5).for_each(|number| fixture.transport.send(peer, message(number)));
    fixture.transport.dial(&fixture.known);
    let socket = fixture.wait(listener.accept()).unwrap().0;
    let mut far = fixture.wait(hamava_net::accept(&Identity::new(&key(1)), socket)).unwrap();
    for number in 2..5 {
        assert_eq!(fixture.read(&mut far), Some(message(number)));
        assert!(sent.elapsed() >= delay);
    }
}

#[test]
fn a_malformed_or_oversized_frame_ends_the_link() {
    let mut fixture = Fixture::new();
    let mut client = fixture.connect(1, Kind::Client);
    fixture.write(&mut client, b"\xff");
    assert!(matches!(fixture.input(), Input::Closed(_, _, CloseReason::Rejected(Invalid::Malformed(_)))));
    assert_eq!(fixture.read(&mut client), None);

    let mut unknown = fixture.connect(1, Kind::Client);
    fixture.write(&mut unknown, &[0; (64 << 10) + 1]);
    assert!(matches!(
        fixture.input(),
        Input::Closed(_, _, CloseReason::Rejected(Invalid::TooLarge { limit: 65536, .. }))
    ));
}

#[test]
fn a_large_frame_of_a_replica_that_is_not_known_yet_is_dropped_and_its_link_stays() {
    let mut fixture = Fixture::new();
    let mut replica = fixture.connect(1, Kind::Replica);
    fixture.write(&mut replica, &[0; (64 << 10) + 1]);
    fixture.write(&mut replica, &message(1));
    assert!(matches!(fixture.input(), Input::Message(..)));
}

#[test]
fn a_key_that_is_admitted_may_send_large_frames_on_its_old_link() {
    let mut fixture = Fixture::new();
    let mut client = fixture.connect(1, Kind::Client);
    fixture.known.clients.push(key(1).public());
    fixture.transport.review(Remotes::new(), &fixture.known);
    let cursors = vec![(hamava_protocol::ClusterId(1), hamava_protocol::Round(1)); 5000];
    fixture.write(&mut client, &codec::encode(&Request::Ask(SyncRequest::Rounds(cursors))));
    assert!(matches!(fixture.input(), Input::Request(..)));
}

#[test]
fn unknown_keys_and_idle_sockets_displace_only_their_own_kind() {
    let mut fixture = Fixture::new();
    fixture.known.members.insert(key(1).public(), String::new());
    fixture.known.clients.push(key(2).public());
    let mut member = fixture.connect(1, Kind::Replica);
    let _idle: Vec<TcpStream> =
        (0..HANDSHAKES + 8).map(|_| fixture.wait(TcpStream::connect(&fixture.address)).unwrap()).collect();
    let mut unknown: Vec<Connection> = (10..80).map(|seed| fixture.connect(seed, Kind::Replica)).collect();
    let _client = fixture.connect(2, Kind::Client);

    assert_eq!(fixture.transport.count_by_class(), [1, 1, PeerClass::Unknown.links()]);
    assert_eq!(fixture.read(&mut unknown[0]), None);
    fixture.transport.send(key(1).public(), message(1));
    assert_eq!(fixture.read(&mut member), Some(message(1)));
}

#[test]
fn a_silent_replica_link_is_given_up() {
    let mut fixture = Fixture::new();
    let _silent = fixture.connect(1, Kind::Replica);
    assert!(matches!(fixture.input(), Input::Closed(_, _, CloseReason::Lost(why)) if why.contains("silent")));
}
