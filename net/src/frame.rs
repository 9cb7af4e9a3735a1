//! Frames: a little-endian `u32` length, then that many bytes.

use std::{io, mem};

use bytes::{Buf, BufMut, Bytes};
use hamava_protocol::limits::MAX_FRAME_BYTES;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadHalf, WriteHalf};

use crate::cuts::Route;
use crate::{Error, Stream};

/// The most that a stated length can make the reader allocate before any of the body has arrived.
const FIRST_ALLOCATION: usize = 64 << 10;
/// How many times what has arrived the reader allocates next. A high factor copies little.
const GROWTH: usize = 8;
/// Small frames are gathered up to this size, so that they share TLS records and system calls.
const GATHERED_BYTES: usize = 32 << 10;

/// The receiving half of a link.
#[derive(Debug)]
pub struct FrameReader<R = ReadHalf<Stream>> {
    source: R,
    header: [u8; 4],
    header_filled: usize,
    body: Vec<u8>,
    pub(crate) route: Route,
}

impl<R: AsyncRead + Unpin> FrameReader<R> {
    /// Reads frames from `source`.
    pub fn new(source: R) -> Self {
        Self { source, header: [0; 4], header_filled: 0, body: Vec::new(), route: Route::default() }
    }

    /// The next frame, or `None` if the other end hung up between frames. A frame over `max_bytes` is refused from
    /// its length alone. Nothing is lost if the future is dropped, so this can be a branch of `select!`.
    pub async fn next(&mut self, max_bytes: usize) -> Result<Option<Bytes>, Error> {
        let Some(size) = self.next_size().await? else {
            return Ok(None);
        };
        if size > max_bytes {
            return Err(Error::Oversized { size, limit: max_bytes });
        }
        while self.body.len() < size {
            let have = self.body.len();
            if have == self.body.capacity() {
                self.body.reserve_exact(size.min(have.saturating_mul(GROWTH).max(FIRST_ALLOCATION)) - have);
            }
            if self.source.read_buf(&mut (&mut self.body).limit(size - have)).await? == 0 {
                return Err(cut_short());
            }
        }
        self.header_filled = 0;
        Ok(Some(mem::take(&mut self.body).into()))
    }

    /// Drops the next frame without holding it in memory. If the future is dropped half-way, drop the reader too.
    pub async fn skip(&mut self) -> Result<(), Error> {
        let left = self.next_size().await?.unwrap_or_default().saturating_sub(mem::take(&mut self.body).len()) as u64;
        self.header_filled = 0;
        let skipped = tokio::io::copy(&mut (&mut self.source).take(left), &mut tokio::io::sink()).await?;
        if skipped == left { Ok(()) } else { Err(cut_short()) }
    }

    /// The length that the next frame states, without reading its body: a host can find room for it first.
    /// Nothing is lost if the future is dropped.
    pub async fn next_size(&mut self) -> Result<Option<usize>, Error> {
        let size = self.read_size().await;
        self.route.passable().await;
        size
    }

    async fn read_size(&mut self) -> Result<Option<usize>, Error> {
        while self.header_filled < self.header.len() {
            let read = match self.source.read(&mut self.header[self.header_filled..]).await {
                // Frames delimit themselves, so a hang-up needs no TLS close_notify.
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => 0,
                read => read?,
            };
            match (read, self.header_filled) {
                (0, 0) => return Ok(None),
                (0, _) => return Err(cut_short()),
                _ => self.header_filled += read,
            }
        }
        Ok(Some(u32::from_le_bytes(self.header) as usize))
    }
}

fn cut_short() -> Error {
    io::Error::new(io::ErrorKind::UnexpectedEof, "the link closed inside a frame").into()
}

/// The sending half of a link. After an error, or a future that was dropped half-way, drop it too.
#[derive(Debug)]
pub struct FrameWriter<W = WriteHalf<Stream>> {
    sink: W,
    gathered: Vec<u8>,
    pub(crate) route: Route,
}

impl<W: AsyncWrite + Unpin> FrameWriter<W> {
    /// Writes frames to `sink`.
    pub fn new(sink: W) -> Self {
        Self { sink, gathered: Vec::new(), route: Route::default() }
    }

    /// Adds a frame. It may wait in a buffer until [`flush`](Self::flush).
    pub async fn write(&mut self, frame: &[u8]) -> Result<(), Error> {
        if frame.len() > MAX_FRAME_BYTES {
            return Err(Error::Oversized { size: frame.len(), limit: MAX_FRAME_BYTES });
        }
        self.gathered.put_u32_le(frame.len() as u32);
        if self.gathered.len() + frame.len() <= GATHERED_BYTES {
            self.gathered.extend_from_slice(frame);
            return Ok(());
        }
        self.route.passable().await;
        // A large frame is encrypted straight from the caller's bytes.
        self.sink.write_all_buf(&mut Buf::chain(self.gathered.as_slice(), frame)).await?;
        self.gathered.clear();
        Ok(())
    }

    /// Hands all written frames to the socket.
    pub async fn flush(&mut self) -> Result<(), Error> {
        self.route.passable().await;
        self.sink.write_all(&self.gathered).await?;
        self.gathered.clear();
        Ok(self.sink.flush().await?)
    }
}

#[cfg(test)]
mod tests {
    use std::future::ready;

    use tokio::io::duplex;

    use super::*;

    #[tokio::test]
    async fn an_oversized_frame_is_refused_before_its_body() {
        let refusal = FrameReader::new(&101u32.to_le_bytes()[..]).next(100).await.unwrap_err();
        assert_eq!(refusal.to_string(), "a frame of 101 bytes is over the limit of 100");
    }

    #[tokio::test]
    async fn a_stated_length_alone_allocates_little() {
        let bytes = [&(MAX_FRAME_BYTES as u32).to_le_bytes()[..], b"abc"].concat();
        let mut reader = FrameReader::new(&bytes[..]);
        assert!(reader.next(MAX_FRAME_BYTES).await.is_err());
        assert!(reader.body.capacity() <= FIRST_ALLOCATION);
    }

    #[tokio::test]
    async fn a_read_that_is_dropped_after_each_byte_loses_nothing() {
        let (mut near, far) = duplex(64);
        let mut reader = FrameReader::new(far);
        for byte in b"\x03\0\0\0ab" {
            near.write_all(&[*byte]).await.unwrap();
            tokio::select! {
                biased;
                frame = reader.next(10) => panic!("{frame:?} came early"),
                () = ready(()) => {}
            }
        }
        near.write_all(b"c\0\0\0\0").await.unwrap();
        assert_eq!(reader.next(10).await.unwrap().unwrap(), "abc");
        assert_eq!(reader.next(10).await.unwrap().unwrap(), "");
    }
}
