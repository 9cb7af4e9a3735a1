//! Who may read, write and give notices.

use super::budget::Account;
use super::executor::SystemState;
use crate::limits::MAX_NOTICE_BYTES;
use crate::{Access, Bundle, NoticeSender, PublicKey};

impl SystemState {
    pub(super) fn access(&self, key: PublicKey) -> Option<Access> {
        (key == self.network.authority).then_some(Access::ReadWrite).or(self.clients.get(&key).copied())
    }

    /// Whether the signer of `bundle` may have such a bundle ordered.
    pub(super) fn may_submit(&self, bundle: &Bundle) -> bool {
        if bundle.is_notice() {
            self.notice_sender(bundle.signer()).is_some() && bundle.size() <= MAX_NOTICE_BYTES
        } else {
            self.access(bundle.signer()) == Some(Access::ReadWrite)
        }
    }

    /// Only members give notices.
    pub(super) fn notice_sender(&self, key: PublicKey) -> Option<NoticeSender> {
        let mut memberships = self.directory.seats.iter().map(|entry| &entry.membership);
        let members = memberships.find(|members| members.contains(key))?;
        Some(NoticeSender { key, cluster: members.cluster, epoch: members.epoch, needed: members.weak_quorum() })
    }

    /// Whose budget pays for the bundles of `signer`.
    pub(super) fn account(&self, signer: PublicKey) -> Account {
        match self.access(signer) {
            _ if signer == self.network.authority => Account::Authority,
            Some(Access::ReadWrite) => Account::Writer(signer),
            _ if self.notice_sender(signer).is_some() => Account::Member(signer),
            _ => Account::Strangers,
        }
    }
}
