//! A backup file.

use std::sync::LazyLock;

use futures::executor::block_on;
use hamava_client::backup::{Error, Label, Reader, Summary, Writer};
use hamava_protocol::codec::{decode, encode};
use hamava_protocol::wire::{Chunk, Manifest};
use hamava_protocol::{Digest, Round};

use crate::recording::RECORDING;
use crate::world::{AUTHORITY, GENESIS, KEYS};
use crate::{join, split, tagged};

/// The recording's state, in chunks of a few entries.
static CHUNKS: LazyLock<Vec<Vec<u8>>> =
    LazyLock::new(|| decode::<Chunk>(&RECORDING.chunk).expect("it is a chunk").chunks(8).map(encode).collect());
static FILE: LazyLock<Vec<u8>> = LazyLock::new(|| write(&CHUNKS).expect("the state is sound").0);

/// No file but the signed one is accepted. Any chunks are refused by the writer, or read back as they were written.
pub fn check(input: &[u8]) {
    match input.split_first() {
        Some((kind, file)) if kind % 2 == 0 => assert_eq!(read(file).is_ok(), file == *FILE),
        Some((_, chunks)) => {
            if let Ok((file, written)) = write(&split(chunks).map(Vec::from).collect::<Vec<_>>()) {
                assert_eq!(read(&file).expect("what was written can be read"), written);
            }
        }
        None => {}
    }
}

fn read(file: &[u8]) -> Result<Summary, Error> {
    block_on(async { Reader::open(file).await?.finish().await })
}

fn write(chunks: &[Vec<u8>]) -> Result<(Vec<u8>, Summary), Error> {
    let manifest = Manifest { round: Round(1), chunks: chunks.iter().map(|chunk| Digest::of_bytes(chunk)).collect() };
    let (network, authority) = (Digest::default(), GENESIS.authority);
    let label = Label { network, name: GENESIS.name.clone(), authority, taken: 0, lost: vec!["asia".into()], manifest };
    let mut file = Vec::new();
    let summary = block_on(async {
        let mut writer = Writer::begin(&mut file, label, &KEYS[AUTHORITY]).await?;
        for chunk in chunks {
            writer.write(chunk).await?;
        }
        writer.finish().await
    })?;
    Ok((file, summary))
}

/// A whole file, and the chunks that it is made of.
pub fn samples() -> Vec<Vec<u8>> {
    vec![tagged(0, &FILE), tagged(1, &join(&*CHUNKS))]
}
