//! The flags that say what a key may do, and the same as JSON.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use anyhow::{Context, Result, ensure};
use hamava_client::admin::approval::prefix_span;
use hamava_protocol::Access;
use hamava_protocol::authority::{Rights, Span};
use hamava_protocol::limits::MAX_USER_BYTES;
use serde_json::{Value, json};

use crate::output;

#[derive(Debug, clap::Args)]
pub(crate) struct RightsArgs {
    /// Limit it to the keys with this prefix; may be repeated [default: all keys]
    #[arg(long, value_name = "PREFIX")]
    prefix: Vec<OsString>,
    /// Let it only read
    #[arg(long)]
    read_only: bool,
    /// Limit it to what this user may do
    #[arg(long, value_name = "NAME", value_parser = user_name)]
    user: Option<String>,
    /// Let it log users in, and manage users and roles
    #[arg(long)]
    gateway: bool,
    /// Let it log users in, for which it reads their password hashes
    #[arg(long)]
    authenticates: bool,
    /// Let it also take backups, which hold all data
    #[arg(long)]
    backups: bool,
    /// Let it take backups, and do nothing else
    #[arg(long, conflicts_with_all = ["prefix", "read_only", "user", "gateway", "authenticates"])]
    backup_only: bool,
}

impl RightsArgs {
    pub(crate) fn rights(self) -> Result<Rights> {
        if self.backup_only {
            return Ok(Rights { backs_up: true, ..Rights::default() });
        }
        // An unset shell variable must not open the whole store.
        ensure!(self.prefix.iter().all(|prefix| !prefix.is_empty()), "--prefix is empty; leave it out for all keys");
        let ranges: Vec<Span> = self.prefix.into_iter().map(|prefix| prefix_span(prefix.into_vec())).collect();
        let rights = Rights {
            access: Some(if self.read_only { Access::ReadOnly } else { Access::ReadWrite }),
            ranges: if ranges.is_empty() { vec![Span::ALL] } else { ranges },
            user: self.user,
            authenticates: self.gateway || self.authenticates,
            manages_users: self.gateway,
            backs_up: self.backups,
        };
        rights.check().context("--prefix")?;
        Ok(rights)
    }
}

/// The name of a user or a role.
pub(crate) fn user_name(text: &str) -> Result<String, String> {
    let fits = (1..=MAX_USER_BYTES).contains(&text.len());
    fits.then(|| text.into()).ok_or_else(|| format!("expected a name of 1 to {MAX_USER_BYTES} bytes"))
}

pub(crate) fn access_name(access: Option<Access>) -> &'static str {
    match access {
        None => "none",
        Some(Access::ReadOnly) => "read-only",
        Some(Access::ReadWrite) => "read-write",
    }
}

/// A range without an upper bound has no `end`.
pub(crate) fn range_json(start: &[u8], end: Option<&[u8]>) -> Value {
    let mut range = json!({});
    output::set_bytes(&mut range, "start", start);
    if let Some(end) = end {
        output::set_bytes(&mut range, "end", end);
    }
    range
}

pub(crate) fn to_json(rights: &Rights) -> Value {
    let ranges: Vec<Value> = rights.ranges.iter().map(|span| range_json(&span.start, span.end.as_deref())).collect();
    json!({
        "access": access_name(rights.access),
        "ranges": ranges,
        "user": rights.user,
        "authenticates": rights.authenticates,
        "managesUsers": rights.manages_users,
        "backups": rights.backs_up,
    })
}
