//! How the subcommands of `dev` reach the running `dev`.
//!
//! It is a line of JSON each way over loopback TCP, because the path of a Unix socket cannot be as long as that of a
//! data directory. A secret in a file that only its owner can read keeps the machine's other users out.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use hamava_net::status::as_text;
use hamava_net::{files, keys};
use hamava_protocol::Digest;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

use super::DataDir;
use super::supervisor::Supervisor;

const MAX_LINE_BYTES: u64 = 64 << 10;
const MAX_CALLERS: usize = 64;
const READ_TIMEOUT: Duration = Duration::from_secs(30);

/// What `dev` is asked to do.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum ControlRequest {
    Scale { cluster: String, size: usize, engine: Option<String>, timeout: Duration },
    Start { names: Vec<String>, timeout: Duration },
    Cut([String; 2]),
    Mend,
}

#[derive(Serialize, Deserialize)]
struct ControlAddress {
    address: SocketAddr,
    #[serde(with = "as_text")]
    secret: Digest,
}

/// What was done, or why not.
type Response = Result<String, String>;

/// Has the `dev` in `dir` carry out `request`, and returns its response.
pub(crate) async fn send(dir: &DataDir, request: ControlRequest) -> Result<String> {
    let control =
        std::fs::read(dir.control()).ok().and_then(|bytes| serde_json::from_slice::<ControlAddress>(&bytes).ok());
    let control = control.with_context(|| dir.not_running())?;
    let mut stream = TcpStream::connect(control.address).await.ok().with_context(|| dir.not_running())?;
    write(&mut stream, &(control.secret.0, request)).await?;
    let response: Response = read(&mut stream).await.ok().context("`hamava dev` stopped before it was done")?;
    response.map_err(anyhow::Error::msg)
}

/// Starts to listen, and returns the work of serving requests. Dropping that cancels those under way.
pub(super) async fn listen(supervisor: Arc<Supervisor>) -> Result<impl Future<Output = ()>> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let control = ControlAddress { address: listener.local_addr()?, secret: Digest(keys::random()) };
    files::replace(&supervisor.dir.control(), &serde_json::to_vec(&control)?)?;
    Ok(async move {
        let mut callers = JoinSet::new();
        loop {
            tokio::select! {
                Some(_) = callers.join_next() => {}
                accepted = listener.accept(), if callers.len() < MAX_CALLERS => match accepted {
                    Ok((stream, _)) => drop(callers.spawn(serve(stream, control.secret, supervisor.clone()))),
                    Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
                },
            }
        }
    })
}

async fn serve(mut stream: TcpStream, secret: Digest, supervisor: Arc<Supervisor>) -> Result<()> {
    let (shown, request): ([u8; 32], ControlRequest) = tokio::time::timeout(READ_TIMEOUT, read(&mut stream)).await??;
    // Hashes are compared, so the time that it takes says nothing of the secret.
    ensure!(Digest::of_bytes(&shown) == Digest::of_bytes(&secret.0), "wrong secret");
    let response: Response = supervisor.carry_out(request).await.map_err(|error| format!("{error:#}"));
    write(&mut stream, &response).await
}

async fn read<T: DeserializeOwned>(stream: &mut TcpStream) -> Result<T> {
    let mut line = String::new();
    BufReader::new(stream.take(MAX_LINE_BYTES)).read_line(&mut line).await?;
    Ok(serde_json::from_str(&line)?)
}

async fn write(stream: &mut TcpStream, value: &impl Serialize) -> Result<()> {
    Ok(stream.write_all((serde_json::to_string(value)? + "\n").as_bytes()).await?)
}
