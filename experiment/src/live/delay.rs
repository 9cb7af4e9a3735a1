//! A TCP proxy that puts distance between etcd's members.

use std::net::SocketAddr;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

const READ_BYTES: usize = 64 << 10;
/// How many reads may be on their way in each direction.
const IN_FLIGHT: usize = 4096;

/// Forwards connections to `member`. `delays` has the one-way delay for each peer URL, which a member names in the
/// headers of its first request.
pub async fn serve(listener: TcpListener, member: SocketAddr, delays: Vec<(String, Duration)>) {
    let mut connections = JoinSet::new();
    while let Ok((socket, _)) = listener.accept().await {
        while connections.try_join_next().is_some() {}
        connections.spawn(forward(socket, member, delays.clone()));
    }
}

async fn forward(near: TcpStream, member: SocketAddr, delays: Vec<(String, Duration)>) -> std::io::Result<()> {
    let mut start = [0; 2048];
    let length = near.peek(&mut start).await?;
    let request = String::from_utf8_lossy(&start[..length]).to_lowercase();
    let sender = delays.iter().find(|(url, _)| request.contains(&format!("x-peerurls: {url}\r")));
    let delay = sender.map_or(Duration::ZERO, |(_, delay)| *delay);
    let far = TcpStream::connect(member).await?;
    near.set_nodelay(true)?;
    far.set_nodelay(true)?;
    let (near, far) = (near.into_split(), far.into_split());
    tokio::try_join!(carry(near.0, far.1, delay), carry(far.0, near.1, delay)).map(drop)
}

async fn carry(mut from: OwnedReadHalf, mut to: OwnedWriteHalf, delay: Duration) -> std::io::Result<()> {
    let (sender, mut wire) = mpsc::channel::<(Instant, Bytes)>(IN_FLIGHT);
    let read = async move {
        let mut buffer = BytesMut::with_capacity(READ_BYTES);
        while from.read_buf(&mut buffer).await? > 0 {
            if sender.send((Instant::now() + delay, buffer.split().freeze())).await.is_err() {
                break;
            }
            buffer.reserve(READ_BYTES / 4);
        }
        Ok(())
    };
    let write = async move {
        while let Some((due, bytes)) = wire.recv().await {
            sleep_until(due).await;
            to.write_all(&bytes).await?;
        }
        to.shutdown().await
    };
    tokio::try_join!(read, write).map(drop)
}
