//! `--wait`.

use std::time::Duration;

use anyhow::Result;
use hamava_client::admin::{self, Progress};

use crate::{output, parse};

/// The flag of commands that wait for a change of the network.
#[derive(Clone, Copy, Debug, clap::Args)]
pub(crate) struct WaitArgs {
    /// How long to wait for the change; the command is safe to repeat
    #[arg(long, value_name = "DURATION", default_value = "10m", value_parser = parse::positive_duration)]
    pub(crate) wait: Duration,
}

impl WaitArgs {
    /// Repeats `step` until it is done, and says on standard error what it waits for.
    pub(crate) async fn until_done<F>(self, step: impl FnMut() -> F) -> Result<()>
    where
        F: Future<Output = Result<Progress, hamava_client::Error>>,
    {
        Ok(admin::until_done(self.wait, step, |reason| output::note(format_args!("waiting: {reason}"))).await?)
    }
}
