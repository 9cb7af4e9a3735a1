//! Dialling and accepting: TCP, then TLS, then one hello each way.

use std::io;
use std::time::Duration;

use hamava_protocol::{PublicKey, Version};
use rustls::pki_types::ServerName;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::BufReader;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsStream;

use crate::cuts::Route;
use crate::identity::{agreed_version, presented_key};
use crate::{Error, FrameReader, FrameWriter, Identity};

/// How long dialling or accepting may take, from the name's lookup to the hello.
pub const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);

const MAGIC: [u8; 6] = *b"hamava";
/// Leaves room for a later version's hello, so that it is refused for its version and not for its length.
const MAX_HELLO_BYTES: usize = 256;
/// How often the kernel tests a quiet socket, so that one whose other end has vanished is closed in the end.
const KEEPALIVE: Duration = Duration::from_secs(10);
/// rustls asks for one record at most. A buffer under it fetches many in one system call.
const SOCKET_READ_BYTES: usize = 64 << 10;
/// How much rustls encrypts ahead, and so hands to one system call.
const SOCKET_WRITE_BYTES: usize = 256 << 10;

/// The encrypted bytes under a connection's frames.
pub type Stream = TlsStream<BufReader<TcpStream>>;

/// What an end of a link is, and so which messages it sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A replica. Whoever accepts is one.
    Replica = 0,
    Client = 1,
}

/// A link whose other end has proven its key. It closes when both halves are dropped.
#[derive(Debug)]
pub struct Connection {
    /// The other end's key.
    pub peer: PublicKey,
    /// What the other end says that it is.
    pub kind: Kind,
    /// The highest version that both ends support.
    pub version: Version,
    pub reader: FrameReader,
    pub writer: FrameWriter,
}

/// Dials the replica at `host:port`, as a `kind`. With `expected`, any other key is an error.
pub async fn connect(
    identity: &Identity,
    address: &str,
    expected: Option<PublicKey>,
    kind: Kind,
) -> Result<Connection, Error> {
    let dial = async {
        let route = Route::to(address);
        route.passable().await;
        let socket = TcpStream::connect(address).await?;
        // The name is neither sent nor checked: the key is the identity.
        let name = ServerName::from(socket.peer_addr()?.ip());
        let stream = identity.connector.connect_with(name, buffered(socket)?, |tls| {
            tls.set_buffer_limit(Some(SOCKET_WRITE_BYTES));
        });
        greet(stream.await?.into(), expected, kind, route).await
    };
    timeout(HANDSHAKE_TIMEOUT, dial).await.map_err(|_| Error::Timeout)?
}

/// Completes the handshake on a socket that a replica's listener accepted. Any key may connect.
pub async fn accept(identity: &Identity, socket: TcpStream) -> Result<Connection, Error> {
    let answer = async {
        let stream = identity.acceptor.accept_with(buffered(socket)?, |tls| {
            tls.set_buffer_limit(Some(SOCKET_WRITE_BYTES));
        });
        greet(stream.await?.into(), None, Kind::Replica, Route::default()).await
    };
    timeout(HANDSHAKE_TIMEOUT, answer).await.map_err(|_| Error::Timeout)?
}

fn buffered(socket: TcpStream) -> io::Result<BufReader<TcpStream>> {
    socket.set_nodelay(true)?;
    SockRef::from(&socket).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE).with_interval(KEEPALIVE))?;
    Ok(BufReader::with_capacity(SOCKET_READ_BYTES, socket))
}

async fn greet(stream: Stream, expected: Option<PublicKey>, ours: Kind, route: Route) -> Result<Connection, Error> {
    let presented = stream.get_ref().1.peer_certificates().and_then(|chain| chain.first());
    let peer = presented.and_then(|key| presented_key(key).ok()).ok_or(Error::Foreign)?;
    if let Some(expected) = expected.filter(|expected| *expected != peer) {
        return Err(Error::WrongPeer { expected, found: peer });
    }
    let version = agreed_version(stream.get_ref().1.alpn_protocol());
    let (incoming, outgoing) = tokio::io::split(stream);
    let (mut reader, mut writer) = (FrameReader::new(incoming), FrameWriter::new(outgoing));
    (reader.route, writer.route) = (route.clone(), route);
    writer.write(&hello(version.0, ours)).await?;
    writer.flush().await?;
    let theirs = reader.next(MAX_HELLO_BYTES).await?.ok_or(io::Error::from(io::ErrorKind::UnexpectedEof))?;
    Ok(Connection { peer, kind: parse_hello(&theirs, version)?, version, reader, writer })
}

fn hello(version: u16, kind: Kind) -> Vec<u8> {
    [&MAGIC[..], &version.to_le_bytes(), &[kind as u8]].concat()
}

fn parse_hello(hello: &[u8], agreed: Version) -> Result<Kind, Error> {
    let (version, rest) = hello.strip_prefix(&MAGIC).and_then(<[u8]>::split_first_chunk).ok_or(Error::Foreign)?;
    match (u16::from_le_bytes(*version), rest) {
        (other, _) if other != agreed.0 => Err(Error::Version(other)),
        (_, [0]) => Ok(Kind::Replica),
        (_, [1]) => Ok(Kind::Client),
        _ => Err(Error::Foreign),
    }
}

#[cfg(test)]
mod tests {
    use hamava_protocol::SecretKey;
    use tokio::io::AsyncWriteExt;
    use tokio::net::TcpListener;

    use super::*;

    type Attempt = Result<Connection, Error>;

    fn key(seed: u8) -> SecretKey {
        SecretKey::from_seed([seed; 32])
    }

    async fn meet(dialler: Identity, listener: Identity, expected: Option<PublicKey>) -> (Attempt, Attempt) {
        let socket = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = socket.local_addr().unwrap().to_string();
        let accepted = async { accept(&listener, socket.accept().await.unwrap().0).await };
        tokio::join!(connect(&dialler, &address, expected, Kind::Client), accepted)
    }

    #[tokio::test]
    async fn both_ends_learn_the_other_key_and_exchange_frames() {
        let (dialled, accepted) = meet(Identity::new(&key(1)), Identity::new(&key(2)), Some(key(2).public())).await;
        let (mut dialled, mut accepted) = (dialled.unwrap(), accepted.unwrap());
        assert_eq!((dialled.peer, dialled.kind), (key(2).public(), Kind::Replica));
        assert_eq!((accepted.peer, accepted.kind), (key(1).public(), Kind::Client));

        let frames: Vec<Vec<u8>> = [0, 1, 70_000, 5, 3 << 20].map(|size| (0..size).map(|i| i as u8).collect()).into();
        let send = async {
            for frame in &frames {
                dialled.writer.write(frame).await.unwrap();
            }
            dialled.writer.flush().await.unwrap();
            drop(dialled);
        };
        let receive = async {
            for frame in &frames {
                assert!(accepted.reader.next(4 << 20).await.unwrap().unwrap() == *frame);
            }
            assert!(accepted.reader.next(1).await.unwrap().is_none());
        };
        tokio::join!(send, receive);
    }

    #[tokio::test]
    async fn a_cut_holds_back_both_directions_until_it_is_mended() {
        let socket = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (address, identity) = (socket.local_addr().unwrap().to_string(), Identity::new(&key(1)));
        let accepted = async { accept(&identity, socket.accept().await.unwrap().0).await };
        let (mut near, mut far) = tokio::try_join!(connect(&identity, &address, None, Kind::Client), accepted).unwrap();

        crate::cuts::set([address].into());
        near.writer.write(b"out").await.unwrap();
        far.writer.write(b"in").await.unwrap();
        far.writer.flush().await.unwrap();
        let mut sent = std::pin::pin!(near.writer.flush());
        tokio::select! {
            _ = &mut sent => panic!("a frame left"),
            _ = near.reader.next(10) => panic!("a frame arrived"),
            () = tokio::time::sleep(Duration::from_millis(50)) => {}
        }
        crate::cuts::set([].into());
        sent.await.unwrap();
        assert_eq!(near.reader.next(10).await.unwrap().unwrap(), "in");
        assert_eq!(far.reader.next(10).await.unwrap().unwrap(), "out");
    }

    #[tokio::test]
    async fn an_unexpected_key_is_named() {
        let (dialled, _) = meet(Identity::new(&key(1)), Identity::new(&key(2)), Some(key(3).public())).await;
        assert!(matches!(dialled, Err(Error::WrongPeer { found, .. }) if found == key(2).public()));
    }

    #[tokio::test]
    async fn neither_end_can_present_a_key_that_it_does_not_hold() {
        let impostor = || Identity::claiming(key(9).public(), &key(1)).unwrap();
        assert!(meet(impostor(), Identity::new(&key(2)), None).await.1.is_err());
        assert!(meet(Identity::new(&key(2)), impostor(), Some(key(9).public())).await.0.is_err());
    }

    #[tokio::test]
    async fn plain_http_is_refused() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let mut socket = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        socket.write_all(b"GET / HTTP/1.1\r\n\r\n").await.unwrap();
        let accepted = accept(&Identity::new(&key(1)), listener.accept().await.unwrap().0).await;
        assert!(matches!(accepted, Err(Error::Io(_))));
    }

    #[tokio::test]
    async fn a_link_has_the_highest_version_that_both_ends_support() {
        let speaking = |seed, latest| Identity::speaking(key(seed).public(), &key(seed), Version(latest)).unwrap();
        for (dialler, listener, agreed) in [(1, 1, 1), (1, 2, 1), (2, 1, 1), (2, 2, 2), (3, 2, 2), (2, 3, 2)] {
            let (dialled, accepted) = meet(speaking(1, dialler), speaking(2, listener), None).await;
            assert_eq!([dialled.unwrap().version, accepted.unwrap().version], [Version(agreed); 2]);
        }
    }

    #[test]
    fn a_version_that_was_not_agreed_is_named() {
        assert!(matches!(parse_hello(&hello(7, Kind::Client), Version::V1), Err(Error::Version(7))));
        assert!(matches!(parse_hello(b"hamava", Version::V1), Err(Error::Foreign)));
    }
}
