//! Which enrollments a replica accepts, and how it restarts its node with a new one.

use hamava_protocol::Enrollment;
use hamava_protocol::storage::StorageError;

use super::Host;

/// Why a valid enrollment is not taken.
#[derive(Debug, thiserror::Error)]
pub(crate) enum EnrollmentRefused {
    #[error("this replica belongs to another network")]
    OtherNetwork,
    #[error("this replica is already a member of another cluster")]
    OtherCluster,
    #[error("this replica has left, and its key is destroyed; start it on an empty data directory")]
    Left,
}

impl Host {
    /// Applies a verified enrollment. A repeated or outdated enrollment succeeds and changes nothing.
    pub(super) fn enroll(&mut self, enrollment: Enrollment) -> Result<Result<(), EnrollmentRefused>, StorageError> {
        let replaces = self.should_replace(&enrollment);
        if let Ok(true) = replaces {
            self.driver = None;
            self.data.enroll(&enrollment)?;
            let cluster = &enrollment.lineage.charter.membership.name;
            tracing::info!(network = enrollment.lineage.genesis.name, cluster, "enrolled");
            self.start_node(enrollment)?;
        }
        Ok(replaces.map(drop))
    }

    /// Whether `offered` is to replace the present enrollment.
    fn should_replace(&self, offered: &Enrollment) -> Result<bool, EnrollmentRefused> {
        if self.data.final_status().is_some() {
            return Err(EnrollmentRefused::Left);
        }
        let Some(driver) = &self.driver else { return Ok(true) };
        let held = driver.enrollment();
        if offered.lineage.genesis != held.lineage.genesis {
            return Err(EnrollmentRefused::OtherNetwork);
        }
        let same_cluster = offered.lineage.charter.membership.cluster == held.lineage.charter.membership.cluster;
        if driver.detail().status.role != hamava_protocol::Role::Learner {
            return if same_cluster { Ok(false) } else { Err(EnrollmentRefused::OtherCluster) };
        }
        // Anyone may deliver an enrollment, so an old enrollment must not undo a newer one.
        let age = |enrollment: &Enrollment| {
            let sponsor = enrollment.sponsor.as_ref().map(|sponsor| sponsor.charter.membership.cluster);
            (sponsor, enrollment.admission.as_ref().map(|admission| admission.epoch), enrollment.lineage.changes.len())
        };
        let (new, old) = (age(offered), age(held));
        Ok(offered != held && (!same_cluster || new.0 != old.0 || new >= old))
    }
}
