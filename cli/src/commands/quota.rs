//! `hamava quota`.

use anyhow::{Result, bail};
use hamava_client::Consistency;
use hamava_kv::{Answer, Command, Query, Usage};
use indicatif::BinaryBytes;
use serde_json::json;

use crate::connection::Connection;
use crate::need::Need;
use crate::output::{self, Format};
use crate::parse;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// Set the most that current keys and values may take
    #[arg(long, value_name = "SIZE", value_parser = parse::size::<u64>)]
    data: Option<u64>,
    /// Set how much of overwritten and deleted values is kept for watches and past reads
    #[arg(long, value_name = "SIZE", value_parser = parse::size::<u64>)]
    history: Option<u64>,
    /// How to print
    #[arg(long, short, value_enum, default_value_t)]
    output: Format,
    #[command(flatten)]
    connection: Connection,
}

impl Args {
    pub(crate) async fn run(self) -> Result<()> {
        let flags = [("data", self.data), ("history", self.history)];
        let flags: String = flags.iter().filter_map(|(flag, size)| Some(format!(" --{flag} {}", (*size)?))).collect();
        let client = if flags.is_empty() {
            self.connection.client().await?
        } else {
            let admin = self.connection.admin(Need::Authority, Some(&format!("quota{flags}"))).await?;
            admin.client().execute(Command::Configure { quota_bytes: self.data, history_bytes: self.history }).await?;
            admin.client().clone()
        };
        let Answer::Usage(usage) = client.query(Query::Usage, Consistency::Monotonic).await?.answer else {
            bail!("the cluster answered another question");
        };
        let Usage { revision, keys, bytes, quota_bytes, history_bytes, history_limit_bytes, .. } = usage;
        if self.output == Format::Json {
            return output::json(&json!({
                "revision": revision,
                "keys": keys,
                "dataBytes": bytes,
                "dataLimitBytes": quota_bytes,
                "historyBytes": history_bytes,
                "historyLimitBytes": history_limit_bytes,
            }));
        }
        let [data, quota, history, kept] = [bytes, quota_bytes, history_bytes, history_limit_bytes].map(BinaryBytes);
        Ok(output::line(format_args!("Data: {data} of {quota}, in {keys} keys\nHistory: {history} of {kept}"))?)
    }
}
