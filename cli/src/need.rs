//! What a command needs of its key, and what to say when the key lacks it.

use anyhow::{Result, bail};
use hamava_client::{Client, Consistency, PublicKey};
use hamava_protocol::Access;
use hamava_protocol::authority::Powers;

/// Which keys besides the authority's may run a command. The network decides; this check only explains it earlier.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Need<'a> {
    Authority,
    /// The key of the region with this name.
    Region(&'a str),
    AnyRegion,
    Backups,
    ManageUsers,
    /// Any key of the root, a region or a client.
    KnownKey,
}

impl Need<'_> {
    /// Fails unless the client's key meets the need. `request` is what the root could be asked for instead.
    pub(crate) async fn check(self, client: &Client, authority: PublicKey, request: Option<&str>) -> Result<()> {
        let mut refusal = None;
        // A local read also works while rounds do not run, but may miss a right that was just given.
        for consistency in [Consistency::Local, Consistency::Linearizable] {
            match client.powers(consistency).await {
                Ok(powers) if self.is_met(&powers, client.key()) => return Ok(()),
                Ok(powers) => refusal = Some(self.refusal(&powers, client.key(), authority, request)),
                Err(error) if error.is_transient() => break,
                Err(error) => return Err(error.into()),
            }
        }
        match refusal {
            Some(refusal) => bail!(refusal),
            None => Ok(()),
        }
    }

    fn is_met(self, powers: &Powers, key: PublicKey) -> bool {
        let (region, rights) = (powers.region.as_ref(), powers.client.as_ref().map(|client| &client.rights));
        powers.is_authority
            || match self {
                Self::Authority => false,
                Self::Region(name) => region.is_some_and(|region| region.name == name),
                Self::AnyRegion => region.is_some(),
                Self::Backups => rights.is_some_and(|rights| rights.backs_up),
                Self::ManageUsers => rights.is_some_and(|it| it.manages_users && it.access == Some(Access::ReadWrite)),
                Self::KnownKey => region.is_some() || rights.is_some() || powers.root.keys.contains(&key),
            }
    }

    fn refusal(self, powers: &Powers, key: PublicKey, authority: PublicKey, request: Option<&str>) -> String {
        let other = match self {
            Self::Authority => None,
            Self::Region(name) => Some(format!("the key of the region {name}")),
            Self::AnyRegion => Some("a region's key".into()),
            Self::Backups => Some("a key with the right to take backups".into()),
            Self::ManageUsers => Some("a key with the right to write and to manage users".into()),
            Self::KnownKey => Some("a key that the network has admitted".into()),
        };
        let is_rotated = powers.root.generation > 0;
        let cause = match (other, is_rotated) {
            (None, false) => format!("this needs the key of the authority {authority}, not {key}"),
            (Some(other), false) => format!("this needs the key of the authority {authority} or {other}, not {key}"),
            (None, true) => "the root has been rotated, so no single key may do this".into(),
            (Some(other), true) => format!("this needs {other}, not {key}"),
        };
        match request.filter(|_| is_rotated) {
            Some(request) => format!("{cause}; ask the root with `hamava request --out FILE {request}`"),
            None => cause,
        }
    }
}

#[cfg(test)]
mod tests {
    use hamava_protocol::ClusterId;
    use hamava_protocol::authority::{Delegation, Rights, Root};

    use super::*;

    #[test]
    fn a_regions_key_is_told_what_it_lacks_and_what_to_request() {
        let (key, first) = (PublicKey([1; 32]), PublicKey([2; 32]));
        let region = Delegation { cluster: ClusterId(1), name: "eu".into(), key, rights: Rights::all() };
        let root = Root { generation: 1, threshold: 1, keys: [first].into() };
        let powers = Powers { root, is_authority: false, region: Some(region), client: None };
        for met in [Need::Region("eu"), Need::AnyRegion, Need::KnownKey] {
            assert!(met.is_met(&powers, key), "{met:?}");
        }
        for unmet in [Need::Region("us"), Need::Authority, Need::Backups, Need::ManageUsers] {
            assert!(!unmet.is_met(&powers, key), "{unmet:?}");
        }
        let refusal = Need::Region("us").refusal(&powers, key, first, Some("region-key us KEY"));
        assert!(refusal.contains("the region us") && refusal.ends_with("--out FILE region-key us KEY`"), "{refusal}");
    }
}
