//! `hamava get`, `put`, `del`, `list` and `watch`. They use the client library, so they trust no single process.

use std::ffi::OsString;
use std::io::{self, IsTerminal, Read, Write};
use std::os::unix::ffi::OsStringExt;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use hamava_client::{Client, Consistency};
use hamava_kv::limits::MAX_VALUE_BYTES;
use hamava_kv::{self as kv, Answer, Command, Effect, Entry, KeyRange, Operation, Query, Range, RangeResult, Revision};
use serde_json::{Value, json};

use crate::connection::{AsUser, Connection};
use crate::output::{self, Format, printable};
use crate::shutdown;

/// The store answered, and the key is missing or is not at the expected revision.
#[derive(Debug)]
pub(crate) struct Unmet(String);

impl std::fmt::Display for Unmet {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Unmet {}

fn missing(key: &[u8]) -> Unmet {
    Unmet(format!("the key {} does not exist", printable(key)))
}

#[derive(Debug, clap::Args)]
struct Common {
    /// How to print
    #[arg(long, short, value_enum, default_value_t)]
    output: Format,
    #[command(flatten)]
    as_user: AsUser,
    #[command(flatten)]
    connection: Connection,
}

impl Common {
    async fn client(&self) -> Result<Client> {
        self.as_user.apply(self.connection.client().await?).await
    }
}

#[derive(Clone, Copy, Debug, Default, clap::ValueEnum)]
enum Freshness {
    /// It shows every write that was acknowledged before
    #[default]
    Linearizable,
    /// The same without relying on clocks, for a round trip to other regions
    Strict,
    /// It may be stale, and never waits for another region
    Local,
}

impl From<Freshness> for Consistency {
    fn from(freshness: Freshness) -> Self {
        match freshness {
            Freshness::Linearizable => Self::Linearizable,
            Freshness::Strict => Self::Strict,
            Freshness::Local => Self::Local,
        }
    }
}

fn bytes(argument: OsString) -> Bytes {
    argument.into_vec().into()
}

/// An entry as JSON. A key or value that is not UTF-8 is in `keyBase64` or `valueBase64` instead.
fn describe(entry: &Entry, with_value: bool) -> Value {
    let mut json = json!({
        "createRevision": entry.create_revision,
        "modRevision": entry.mod_revision,
        "version": entry.version,
    });
    for (field, bytes) in [("key", &entry.key)].into_iter().chain(with_value.then_some(("value", &entry.value))) {
        output::set_bytes(&mut json, field, bytes);
    }
    json
}

#[derive(Debug, clap::Args)]
pub(crate) struct Get {
    key: OsString,
    /// How new the value has to be
    #[arg(long, value_enum, default_value_t)]
    consistency: Freshness,
    #[command(flatten)]
    common: Common,
}

impl Get {
    pub(crate) async fn run(self) -> Result<()> {
        let (client, key) = (self.common.client().await?, bytes(self.key));
        let entry = client.get(key.clone(), self.consistency.into()).await?.ok_or_else(|| missing(&key))?;
        let mut stdout = io::stdout().lock();
        match self.common.output {
            Format::Json => output::json(&describe(&entry, true))?,
            Format::Text if stdout.is_terminal() => {
                let lines = entry.value.strip_suffix(b"\n").unwrap_or(&entry.value).split(|byte| *byte == b'\n');
                lines.map(printable).try_for_each(output::line)?;
            }
            Format::Text => stdout.write_all(&entry.value)?,
        }
        Ok(stdout.flush()?)
    }
}

#[derive(Debug, clap::Args)]
pub(crate) struct Put {
    key: OsString,
    /// The value [default: standard input]
    #[arg(allow_negative_numbers = true)]
    value: Option<OsString>,
    /// Write only if the key was last changed at this revision; 0 means that it does not exist
    #[arg(long, value_name = "REVISION", value_parser = clap::value_parser!(i64).range(0..))]
    if_revision: Option<Revision>,
    #[command(flatten)]
    common: Common,
}

impl Put {
    pub(crate) async fn run(self) -> Result<()> {
        let (key, value) = (bytes(self.key), self.value.map(bytes).map_or_else(read_value, Ok)?);
        let client = self.common.client().await?;
        let revision = match self.if_revision {
            Some(expected) => swap(&client, &key, expected, Operation::Put(kv::Put::new(key.clone(), value))).await?,
            None => client.put(key, value).await?,
        };
        match self.common.output {
            Format::Json => output::json(&json!({ "revision": revision })),
            Format::Text => Ok(output::line(format_args!("revision {revision}"))?),
        }
    }
}

fn read_value() -> Result<Bytes> {
    if io::stdin().is_terminal() {
        output::note("Reading the value from standard input; end it with Ctrl-D.");
    }
    // One byte too many is enough for the store to refuse it.
    let mut value = Vec::new();
    io::stdin().take(MAX_VALUE_BYTES as u64 + 1).read_to_end(&mut value).context("cannot read standard input")?;
    Ok(value.into())
}

/// Runs `operation` if `key` was last changed at `expected`.
async fn swap(client: &Client, key: &Bytes, expected: Revision, operation: Operation) -> Result<Revision> {
    let (keys, target) = (KeyRange::key(key.clone()), kv::Target::ModRevision(expected));
    let compare = vec![kv::Compare { keys, relation: kv::Relation::Equal, target }];
    let result = client.txn(kv::Txn { compare, success: vec![operation], failure: Vec::new() }).await?;
    let unmet = || Unmet(format!("the key {} is not at revision {expected}, so nothing changed", printable(key)));
    Ok(result.succeeded.then_some(result.revision).ok_or_else(unmet)?)
}

#[derive(Debug, clap::Args)]
pub(crate) struct Del {
    key: OsString,
    /// Delete all keys that start with KEY
    #[arg(long)]
    prefix: bool,
    /// Delete only if the key was last changed at this revision
    #[arg(long, value_name = "REVISION", conflicts_with = "prefix", value_parser = clap::value_parser!(i64).range(1..))]
    if_revision: Option<Revision>,
    #[command(flatten)]
    common: Common,
}

impl Del {
    pub(crate) async fn run(self) -> Result<()> {
        // An unset shell variable must not empty the store.
        ensure!(!self.key.is_empty(), "the key is empty");
        let (client, key) = (self.common.client().await?, bytes(self.key));
        let delete =
            kv::Delete::new(if self.prefix { KeyRange::prefix(key.clone()) } else { KeyRange::key(key.clone()) });
        let (revision, count) = match self.if_revision {
            Some(expected) => (swap(&client, &key, expected, Operation::Delete(delete)).await?, 1),
            None => match client.execute(Command::Delete(delete)).await? {
                kv::Applied { revision, effect: Effect::Deleted(deleted) } => (revision, deleted.count),
                _ => bail!("the cluster answered another request"),
            },
        };
        ensure!(count > 0 || self.prefix, missing(&key));
        match self.common.output {
            Format::Json => output::json(&json!({"revision": revision, "deleted": count})),
            Format::Text => Ok(output::line(format_args!("deleted {count}, revision {revision}"))?),
        }
    }
}

#[derive(Debug, clap::Args)]
pub(crate) struct List {
    /// What the keys start with [default: anything]
    prefix: Option<OsString>,
    /// Print each value too
    #[arg(long)]
    values: bool,
    /// Print at most this many
    #[arg(long, value_name = "N")]
    limit: Option<u64>,
    /// Start after this key
    #[arg(long, value_name = "KEY")]
    after: Option<OsString>,
    /// How new the list has to be
    #[arg(long, value_enum, default_value_t)]
    consistency: Freshness,
    #[command(flatten)]
    common: Common,
}

impl List {
    pub(crate) async fn run(self) -> Result<()> {
        let client = self.common.client().await?;
        let keys = KeyRange::prefix(self.prefix.map(bytes).unwrap_or_default());
        let keys = self.after.map_or(keys.clone(), |after| keys.after(&bytes(after)));
        let mut next = Some(Range { limit: self.limit, keys_only: !self.values, ..Range::new(keys) });
        let (mut read, mut consistency) = (RangeResult::default(), self.consistency.into());
        // Each page is printed as it comes, since the whole may exceed memory. The first one fixes the revision.
        while let Some(range) = next {
            let Answer::Range(page) = client.query(Query::Range(range.clone()), consistency).await?.answer else {
                bail!("the cluster answered another question");
            };
            (next, consistency) = (range.absorb(page, &mut read), Consistency::Monotonic);
            for entry in read.entries.drain(..) {
                match self.common.output {
                    Format::Json => output::json(&describe(&entry, self.values))?,
                    Format::Text => output::line(columns(&entry, self.values))?,
                }
            }
        }
        Ok(())
    }
}

fn columns(entry: &Entry, with_value: bool) -> String {
    let key = printable(&entry.key);
    if with_value { format!("{key}\t{}", printable(&entry.value)) } else { key }
}

#[derive(Debug, clap::Args)]
pub(crate) struct Watch {
    /// What the keys start with [default: anything]
    prefix: Option<OsString>,
    /// Start at this revision [default: the next one]
    #[arg(long, value_name = "REVISION", value_parser = clap::value_parser!(i64).range(1..))]
    from: Option<Revision>,
    #[command(flatten)]
    common: Common,
}

impl Watch {
    pub(crate) async fn run(self) -> Result<()> {
        let shutdown = shutdown::requested(false)?;
        tokio::select! {
            result = self.follow() => result,
            () = shutdown => Ok(()),
        }
    }

    async fn follow(self) -> Result<()> {
        let client = self.common.client().await?;
        let mut watch = client.watch(KeyRange::prefix(self.prefix.map(bytes).unwrap_or_default()), self.from).await?;
        loop {
            let change = match watch.next().await {
                Err(error) if error.is_transient() => {
                    output::note(format_args!("still watching: {error}"));
                    tokio::time::sleep(Duration::from_secs(1)).await;
                    continue;
                }
                change => change?,
            };
            let (entry, is_put) = (&change.entry, !change.is_delete());
            let kind = if is_put { "put" } else { "delete" };
            match self.common.output {
                Format::Json => {
                    let mut event = describe(entry, is_put);
                    event["type"] = kind.into();
                    output::json(&event)?;
                }
                Format::Text => {
                    output::line(format_args!("{}\t{kind}\t{}", entry.mod_revision, columns(entry, is_put)))?
                }
            }
        }
    }
}
