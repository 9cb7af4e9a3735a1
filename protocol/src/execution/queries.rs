//! Answers to questions about the root, the regions and the clients.

use borsh::BorshDeserialize;

use super::governance::Governance;
use super::{clients, keys};
use crate::authority::{AuditEntry, ClientEntry, Delegation, Powers};
use crate::codec::{decode, encode};
use crate::storage::{State, StorageError};
use crate::wire::AuthorityQuery;
use crate::{Grant, NetworkId, PublicKey};

/// How many entries a page takes from one table. An entry may be tens of kilobytes.
const PAGE_ENTRIES: usize = 96;

/// The encoded answer to `caller`.
pub(crate) fn answer(
    state: &dyn State,
    network: &NetworkId,
    caller: PublicKey,
    query: &AuthorityQuery,
) -> Result<Vec<u8>, StorageError> {
    let governance = || Governance::open(network, state);
    Ok(match query {
        AuthorityQuery::Powers => encode(&powers(state, network, caller)?),
        AuthorityQuery::IsUsed(approval) => encode(&governance()?.is_used(*approval)),
        AuthorityQuery::Regions => encode(&governance()?.regions().collect::<Vec<&Delegation>>()),
        AuthorityQuery::Mandate(cluster) => encode(&governance()?.mandate(state, *cluster)?),
        AuthorityQuery::Client(key) => encode(&clients::load(state, *key)?),
        AuthorityQuery::Clients(after) => {
            let plain = page::<Grant>(state, keys::CLIENTS, after.map(keys::client))?.into_iter().map(Into::into);
            let mut entries: Vec<ClientEntry> = page(state, keys::CLIENT_ENTRIES, after.map(keys::client_entry))?;
            entries.extend(plain);
            entries.sort_by_key(|entry| entry.key);
            entries.truncate(PAGE_ENTRIES);
            encode(&entries)
        }
        AuthorityQuery::Audit(after) => {
            let Powers { root, region, client, .. } = powers(state, network, caller)?;
            let sees_all = |it: ClientEntry| it.rights.is_unlimited() || it.rights.backs_up;
            let may_read = root.keys.contains(&caller) || region.is_some() || client.is_some_and(sees_all);
            let after = after.map(|(log, number)| keys::audit_entry(log, number));
            encode(&may_read.then(|| page::<AuditEntry>(state, keys::AUDIT, after)).transpose()?)
        }
    })
}

fn powers(state: &dyn State, network: &NetworkId, key: PublicKey) -> Result<Powers, StorageError> {
    let governance = Governance::open(network, state)?;
    let (root, region) = (governance.root().clone(), governance.region_of(key).cloned());
    let is_authority = key == network.authority && root.generation == 0;
    Ok(Powers { root, is_authority, region, client: clients::load(state, key)? })
}

/// The first values of a table whose keys come `after` the given one.
fn page<T: BorshDeserialize>(
    state: &dyn State,
    (first, end): (&[u8], &[u8]),
    after: Option<Vec<u8>>,
) -> Result<Vec<T>, StorageError> {
    let mut values = Vec::new();
    state.scan(&after.map_or_else(|| first.to_vec(), |key| [&key[..], &[0]].concat()), end, &mut |_, value| {
        values.push(value);
        values.len() < PAGE_ENTRIES
    })?;
    Ok(values.iter().map(|bytes| decode(bytes)).collect::<Result<_, _>>()?)
}
