//! `hamava deliver`.

use std::path::PathBuf;

use anyhow::{Context, Result};
use hamava_client::admin::{Admin, approval};
use hamava_kv::CommandResult;
use hamava_protocol::authority::Action;
use hamava_protocol::codec::decode;

use crate::connection::Connection;
use crate::output::{self, printable};

#[derive(Debug, clap::Args)]
pub(crate) struct Deliver {
    /// The approval, once enough keys have signed it
    file: PathBuf,
    #[command(flatten)]
    connection: Connection,
}

impl Deliver {
    pub(crate) async fn run(self) -> Result<()> {
        let signed = super::read(&self.file)?;
        let admin = Admin::with_any_key(self.connection.client().await?);
        if let Some(result) = admin.deliver(&signed).await? {
            let result: CommandResult = decode(&result).context("the approval was executed, with an unknown result")?;
            result.context("the approval is used up, and the store refused its operation")?;
        }
        let action = &signed.proposal.action;
        output::line(format_args!("Executed: {}", printable(approval::describe(action).as_bytes())))?;
        let next = match action {
            Action::AddRegion(_) => "The region can now run `hamava cluster add` with its key.",
            Action::RemoveCluster(..) | Action::Expel(..) => "The cluster is gone once `hamava member list` omits it.",
            Action::Survive(_) => "`hamava survive` shows when the setting is in force.",
            _ => return Ok(()),
        };
        Ok(output::line(next)?)
    }
}
