//! The baseline for a joiner: copying a replica's files over loopback TLS.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::Result;
use hamava_net::{Identity, Kind};
use hamava_protocol::SecretKey;
use tokio::fs::File;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

const FRAME_BYTES: usize = 1 << 20;

fn files_under(directory: &Path, files: &mut Vec<PathBuf>) -> Result<()> {
    for entry in std::fs::read_dir(directory)? {
        let entry = entry?;
        if entry.file_type()?.is_dir() {
            files_under(&entry.path(), files)?;
        } else {
            files.push(entry.path());
        }
    }
    Ok(())
}

/// How long it takes to send all files under `directory` over a replica's kind of link, and to sync them.
pub async fn copy_over_tls(directory: &Path) -> Result<Duration> {
    let mut files = Vec::new();
    files_under(directory, &mut files)?;
    let (listener, target) = (TcpListener::bind("127.0.0.1:0").await?, tempfile::tempfile()?);
    let (address, start) = (listener.local_addr()?.to_string(), Instant::now());
    let identity = |seed| Identity::new(&SecretKey::from_seed([seed; 32]));
    let sender = tokio::spawn(async move {
        let mut link = hamava_net::connect(&identity(1), &address, None, Kind::Replica).await?;
        let mut frame = vec![0; FRAME_BYTES];
        for path in files {
            // A running replica may have compacted it away.
            let Ok(mut file) = File::open(path).await else { continue };
            while let length @ 1.. = file.read(&mut frame).await? {
                link.writer.write(&frame[..length]).await?;
            }
        }
        link.writer.write(&[]).await?;
        link.writer.flush().await?;
        anyhow::Ok(link)
    });
    let mut link = hamava_net::accept(&identity(2), listener.accept().await?.0).await?;
    let mut target = File::from_std(target);
    while let Some(frame) = link.reader.next(FRAME_BYTES).await?.filter(|frame| !frame.is_empty()) {
        target.write_all(&frame).await?;
    }
    target.sync_all().await?;
    sender.await??;
    Ok(start.elapsed())
}
