//! `hamava gateway`.

use anyhow::Result;

use crate::shutdown;

#[derive(Debug, clap::Args)]
#[group(skip)]
pub(crate) struct Args {
    #[command(flatten)]
    gateway: hamava_gateway::Args,
    /// Stop when standard input ends
    #[arg(long, hide = true)]
    exit_with_stdin: bool,
}

impl Args {
    pub(crate) async fn run(self) -> Result<()> {
        let shutdown = shutdown::requested_after(self.exit_with_stdin, crate::dev::follow_cuts)?;
        shutdown::ignore_hangups()?;
        hamava_net::logging::init();
        hamava_gateway::run(self.gateway, shutdown).await
    }
}
