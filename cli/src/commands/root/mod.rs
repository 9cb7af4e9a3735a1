//! The root's commands: `hamava request`, `approve`, `deliver`, `root` and `audit`.

mod approve;
mod audit;
mod deliver;
mod request;
mod show;

use std::path::Path;

use anyhow::{Context, Result};
pub(crate) use approve::Approve;
pub(crate) use audit::Audit;
pub(crate) use deliver::Deliver;
use hamava_client::admin::approval;
use hamava_protocol::authority::Approval;
pub(crate) use request::Request;
pub(crate) use show::Show;

fn read(path: &Path) -> Result<Approval> {
    approval::from_text(&hamava_net::text::read(path)?).with_context(|| path.display().to_string())
}

fn write(path: &Path, approval: &Approval) -> Result<()> {
    Ok(hamava_net::files::replace(path, format!("{}\n", approval::to_text(approval)).as_bytes())?)
}

/// Keys on one line.
fn join<'a>(keys: impl IntoIterator<Item = &'a hamava_protocol::PublicKey>) -> String {
    keys.into_iter().map(ToString::to_string).collect::<Vec<_>>().join(", ")
}
