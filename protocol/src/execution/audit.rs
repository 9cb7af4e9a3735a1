//! Writing the audit logs.

use super::executor::RoundWrites;
use super::{Directory, keys};
use crate::authority::{AuditEntry, AuditEvent, AuditLog};
use crate::codec::encode;
use crate::storage::StorageError;
use crate::{Member, Membership, PublicKey, Version};

/// How many entries a log keeps.
fn capacity(log: AuditLog) -> u64 {
    match log {
        AuditLog::Root => 16_384,
        AuditLog::Application => 8192,
        AuditLog::Region(_) | AuditLog::Members(_) => 1024,
    }
}

impl RoundWrites<'_> {
    /// Appends to `log`, and drops the entry that no longer fits. Version 1 keeps no logs.
    pub fn audit(&mut self, log: AuditLog, signers: Vec<PublicKey>, event: AuditEvent) -> Result<(), StorageError> {
        if self.version < Version::V2 {
            return Ok(());
        }
        let number: u64 = keys::load(&self.system, &keys::audit_length(log))?.unwrap_or_default();
        let entry = AuditEntry { log, number, round: self.round, index: self.audited, signers, event };
        self.audited = self.audited.saturating_add(1);
        self.system.put(keys::audit_entry(log, number), encode(&entry));
        self.system.put(keys::audit_length(log), encode(&(number + 1)));
        if let Some(oldest) = number.checked_sub(capacity(log)) {
            self.system.delete(keys::audit_entry(log, oldest));
        }
        Ok(())
    }

    /// Records the joins and leaves that lead from `before` to `after`.
    pub fn audit_members(&mut self, before: &Directory, after: &Directory) -> Result<(), StorageError> {
        let absent = |from: &Membership, to: &Membership| -> Vec<Member> {
            from.members.iter().filter(|member| !to.contains(member.key)).cloned().collect()
        };
        for new in after.seats.iter().map(|entry| &entry.membership) {
            if let Some(old) = before.seat(new.cluster).map(|it| &it.membership).filter(|old| old.epoch != new.epoch) {
                let (cluster, joined, left) = (new.name.clone(), absent(new, old), absent(old, new));
                self.audit(AuditLog::Members(new.cluster), Vec::new(), AuditEvent::Members { cluster, joined, left })?;
            }
        }
        Ok(())
    }
}
