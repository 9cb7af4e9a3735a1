//! `hamava auth`.

use anyhow::{Result, bail};
use hamava_kv::auth::{AuthAnswer, AuthCommand, AuthQuery, AuthStatus};
use serde_json::json;

use super::Args;
use crate::output::{self, Format};

#[derive(Debug, clap::Subcommand)]
pub(crate) enum Auth {
    /// Make the callers of gateways log in; the user root must have the role root
    Enable,
    /// Let the callers of gateways in without a login
    Disable,
    /// Show whether callers have to log in
    Status,
}

impl Args<Auth> {
    pub(crate) async fn run(self) -> Result<()> {
        let Self { command, common } = self;
        match command {
            Auth::Enable => common.change(AuthCommand::Enable, "Authentication is enabled.").await,
            Auth::Disable => common.change(AuthCommand::Disable, "Authentication is disabled.").await,
            Auth::Status => {
                let AuthAnswer::Status(AuthStatus { is_enabled, revision }) = common.ask(AuthQuery::Status).await?
                else {
                    bail!("the cluster answered another question");
                };
                let state = if is_enabled { "enabled" } else { "disabled" };
                match common.output {
                    Format::Text => Ok(output::line(format_args!("Authentication is {state}."))?),
                    Format::Json => output::json(&json!({"enabled": is_enabled, "authRevision": revision})),
                }
            }
        }
    }
}
