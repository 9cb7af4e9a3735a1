//! How many clusters the network can lose, and whether a change of that or of its clusters can be met.

use std::collections::BTreeSet;

use hamava_protocol::eras::{Roster, Survival};
use hamava_protocol::wire::Query;
use hamava_protocol::{Admin as Operation, ClusterId, Directory, Payload, PublicKey};

use super::{Admin, Progress, until_done};
use crate::{Consistency, Error};

impl Admin {
    /// What the network says about the loss of clusters. One that runs version 1 has asked for nothing.
    pub async fn survival(&self) -> Result<Survival, Error> {
        if !self.runs_version_2().await? {
            return Ok(Survival::default());
        }
        self.client.look_up(Query::Survival, Consistency::Linearizable).await
    }

    /// Sets how many clusters may be lost, and waits until that is in force, for up to four times the client's timeout.
    /// In force is the lesser of `clusters` and `(K - 1) / 2`. After [`Error::Rejected`], nothing has changed.
    pub async fn set_survive(&self, clusters: u8) -> Result<(), Error> {
        until_done(4 * self.client.config().timeout, || self.survive(clusters), |_| {}).await
    }

    /// One step of [`set_survive`](Self::set_survive).
    pub async fn survive(&self, clusters: u8) -> Result<Progress, Error> {
        let survival = self.survival().await?;
        if survival.asked != clusters {
            if let Some(roster) = &survival.roster {
                let seats = survival.pending.as_ref().map_or(&roster.seats, |change| &change.seats);
                self.check_change(seats, clusters, &format!("survive cannot be set to {clusters} now")).await?;
            }
            self.order_survive(clusters).await?;
            return Ok(Progress::Waiting("the setting is recorded, and comes into force with the next era".into()));
        }
        if clusters == 0 && survival.roster.is_none() {
            return Ok(Progress::Done);
        }
        let proven = self.client.read(&Query::Directory, Consistency::Linearizable).await?;
        let directory: Directory = crate::client::decode_answer(&proven.result)?;
        Ok(match (&survival.roster, &survival.pending) {
            (None, _) if in_force(clusters, directory.seats.len()) == 0 => Progress::Done,
            (None, _) => Progress::Waiting("the first era begins once no cluster is being added or removed".into()),
            (Some(roster), _) if proven.round < roster.start => {
                Progress::Waiting(format!("era {} begins at round {}", roster.era.0, roster.start.0))
            }
            (Some(roster), Some(change)) if change.survive != roster.survive => Progress::Waiting(
                shortfall(roster, &change.seats, clusters, &directory)
                    .unwrap_or_else(|| "the clusters are agreeing on the next era".into()),
            ),
            (Some(_), _) => Progress::Done,
        })
    }

    /// Records how many clusters may be lost, and neither checks that it can be met nor waits for it. Whoever founds
    /// a network calls this right afterwards. A network that runs version 1 gives [`Error::Rejected`].
    pub async fn order_survive(&self, clusters: u8) -> Result<(), Error> {
        if !self.runs_version_2().await? {
            let cause = "the network runs version 1, which cannot go on without a cluster; run `hamava upgrade` first";
            return Err(Error::Rejected(cause.into()));
        }
        self.write(Payload::Survive(clusters)).await
    }

    /// Refuses a change to `seats` and `asked` that no era could adopt now. The error begins with `refusal`.
    pub(super) async fn check_change(
        &self,
        seats: &BTreeSet<ClusterId>,
        asked: u8,
        refusal: &str,
    ) -> Result<(), Error> {
        // An idle network is slow to suspend a lost cluster. A round takes every active one, so it settles the roster.
        match self.submit(Operation::RevokeClient(PublicKey(hamava_net::keys::random()))).await {
            Ok(()) | Err(Error::Rejected(_)) => {}
            Err(error) => return Err(error),
        }
        let (survival, directory) = (self.survival().await?, self.client.directory(Consistency::Monotonic).await?);
        match survival.roster.and_then(|roster| shortfall(&roster, seats, asked, &directory)) {
            Some(cause) => Err(Error::Rejected(format!("{refusal}: {cause}"))),
            None => Ok(()),
        }
    }
}

fn in_force(asked: u8, seats: usize) -> usize {
    usize::from(asked).min(seats.saturating_sub(1) / 2)
}

/// Why too few of `seats` are active for an era with them, if that is so.
pub(super) fn shortfall(
    roster: &Roster,
    seats: &BTreeSet<ClusterId>,
    asked: u8,
    directory: &Directory,
) -> Option<String> {
    let needed = seats.len() - in_force(asked, seats.len());
    let name = |id: &ClusterId| directory.seat(*id).map_or_else(|| id.to_string(), |it| it.membership.name.clone());
    let missing: Vec<String> = seats.difference(&roster.active).map(name).collect();
    (seats.len() - missing.len() < needed).then(|| {
        let (verb, missing) = (if missing.len() == 1 { "is" } else { "are" }, missing.join(" and "));
        format!("that takes {needed} active clusters of {}, and {missing} {verb} not active", seats.len())
    })
}

#[cfg(test)]
mod tests {
    use hamava_protocol::eras::Era;
    use hamava_protocol::{RestoreState, Round};

    use super::*;

    /// Whether an era with `seats` and `asked` can begin while cluster 3 of three is suspended.
    fn is_met(seats: &[u64], asked: u8) -> bool {
        let set = |ids: &[u64]| ids.iter().copied().map(ClusterId).collect();
        let roster = Roster {
            era: Era(2),
            start: Round(9),
            seats: set(&[1, 2, 3]),
            active: set(&[1, 2]),
            survive: 1,
            change: 0,
        };
        let directory = Directory { seats: Vec::new(), busy_until: Round(0), service: RestoreState::Serving };
        shortfall(&roster, &set(seats), asked, &directory).is_none()
    }

    #[test]
    fn a_change_must_not_depend_on_a_suspended_cluster() {
        assert!(is_met(&[1, 2], 1) && is_met(&[1, 2, 3], 2));
        assert!(!is_met(&[1, 3], 1) && !is_met(&[1, 2, 3], 0));
    }
}
