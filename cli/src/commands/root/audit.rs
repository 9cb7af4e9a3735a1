//! `hamava audit`.

use std::collections::BTreeMap;

use anyhow::Result;
use hamava_client::admin::approval;
use hamava_kv::auth::AuditRecord;
use hamava_protocol::authority::{Action, AuditEntry, AuditEvent, AuditLog};
use hamava_protocol::codec::decode;
use hamava_protocol::{ClusterId, Member};
use serde_json::{Value, json};

use super::join;
use crate::commands::users::describe_command;
use crate::connection::{Connection, clusters};
use crate::need::Need;
use crate::output::{self, Format, printable};

#[derive(Debug, clap::Args)]
pub(crate) struct Audit {
    /// How to print
    #[arg(long, short, value_enum, default_value_t)]
    output: Format,
    #[command(flatten)]
    connection: Connection,
}

impl Audit {
    pub(crate) async fn run(self) -> Result<()> {
        let admin = self.connection.admin(Need::KnownKey, None).await?;
        let entries = admin.audit().await?;
        let mut names: BTreeMap<ClusterId, String> = entries.iter().filter_map(cluster_of).collect();
        names.extend(clusters(&admin).await?.into_iter().map(|(name, id)| (id, name)));
        let log_name = |log| log_name(log, &names);
        let dropped = dropped(&entries).map(|(log, count)| (log_name(log), count));
        if self.output == Format::Json {
            let entries: Vec<Value> = entries.iter().map(|entry| to_json(entry, &log_name(entry.log))).collect();
            let dropped: Vec<Value> = dropped.map(|(log, count)| json!({"log": log, "entries": count})).collect();
            return output::json(&json!({"entries": entries, "dropped": dropped}));
        }
        for (log, count) in dropped {
            output::line(format_args!("The log {log} has dropped its {count} oldest entries."))?;
        }
        for AuditEntry { log, round, signers, event, .. } in &entries {
            let signers = if signers.is_empty() { "a quorum of the cluster".into() } else { join(signers) };
            let (log, words) = (log_name(*log), describe(event));
            output::line(format_args!("Round {} ({log}): {words}\n  Signed by {signers}", round.0))?;
        }
        if entries.is_empty() {
            output::line("No administrative operation is on record.")?;
        }
        Ok(())
    }
}

/// The name of a cluster that may be gone by now.
fn cluster_of(entry: &AuditEntry) -> Option<(ClusterId, String)> {
    match (&entry.event, entry.log) {
        (AuditEvent::Action(Action::RemoveCluster(id, name) | Action::Expel(id, name)), _) => Some((*id, name.clone())),
        (AuditEvent::Members { cluster, .. }, AuditLog::Members(id)) => Some((id, cluster.clone())),
        _ => None,
    }
}

fn log_name(log: AuditLog, names: &BTreeMap<ClusterId, String>) -> String {
    let name = |id| names.get(&id).map_or_else(|| id.to_string(), |name| printable(name.as_bytes()));
    match log {
        AuditLog::Root => "root".into(),
        AuditLog::Region(id) => format!("region/{}", name(id)),
        AuditLog::Members(id) => format!("members/{}", name(id)),
        AuditLog::Application => "users".into(),
    }
}

/// The logs that no longer have their first entries, and how many each lacks.
fn dropped(entries: &[AuditEntry]) -> impl Iterator<Item = (AuditLog, u64)> {
    let oldest: BTreeMap<AuditLog, u64> = entries.iter().rev().map(|entry| (entry.log, entry.number)).collect();
    oldest.into_iter().filter(|(_, number)| *number > 0)
}

fn to_json(AuditEntry { number, round, signers, event, .. }: &AuditEntry, log: &str) -> Value {
    let signers: Vec<String> = signers.iter().map(ToString::to_string).collect();
    json!({"round": round.0, "log": log, "number": number, "signers": signers, "operation": describe(event)})
}

fn describe(event: &AuditEvent) -> String {
    let words = match event {
        AuditEvent::Action(action) => approval::describe(action),
        AuditEvent::AddCluster(name, members) => format!("Add the cluster {name}, with {}.", list(members)),
        AuditEvent::Restore(digest) => format!("Restore the backup {digest}."),
        AuditEvent::Members { cluster, joined, left } => {
            let changes = [("add", joined), ("remove", left)].into_iter().filter(|(_, members)| !members.is_empty());
            let changes: Vec<String> = changes.map(|(verb, members)| format!("{verb} {}", list(members))).collect();
            format!("Change the members of {cluster}: {}.", changes.join("; "))
        }
        AuditEvent::Application(record) => match decode(record) {
            Ok(AuditRecord::Auth { user: None, command }) => describe_command(&command),
            Ok(AuditRecord::Auth { user: Some(user), command }) => {
                format!("{} The key acted as the user {user}.", describe_command(&command))
            }
            Ok(AuditRecord::Configure { quota_bytes, history_bytes }) => {
                approval::describe_limits(quota_bytes, history_bytes)
            }
            _ => "Run an operation of the store that this release cannot describe.".into(),
        },
    };
    printable(words.as_bytes())
}

fn list(members: &[Member]) -> String {
    members.iter().map(|member| format!("{} ({})", member.name, member.key)).collect::<Vec<_>>().join(", ")
}

#[cfg(test)]
mod tests {
    use hamava_kv::auth::AuthCommand;
    use hamava_protocol::Round;
    use hamava_protocol::codec::encode;

    use super::*;

    #[test]
    fn a_log_that_starts_late_has_dropped_entries() {
        let event = AuditEvent::Action(Action::Survive(1));
        let entry =
            |log, number| AuditEntry { log, number, round: Round(1), index: 0, signers: vec![], event: event.clone() };
        let entries = [entry(AuditLog::Application, 7), entry(AuditLog::Root, 0), entry(AuditLog::Application, 8)];
        assert_eq!(dropped(&entries).collect::<Vec<_>>(), [(AuditLog::Application, 7)]);
    }

    #[test]
    fn a_name_cannot_forge_a_line() {
        let record = AuditRecord::Auth { user: Some("a\x1b[2K".into()), command: AuthCommand::AddRole("b\nc".into()) };
        let words = describe(&AuditEvent::Application(encode(&record).into()));
        assert_eq!(words, r"Add the role b\nc. The key acted as the user a\u{1b}[2K.");
    }
}
