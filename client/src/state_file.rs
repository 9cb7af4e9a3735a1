//! The file in which a client keeps the clusters' membership proofs between runs. The file is not trusted: each proof
//! is verified like a seed's answer.

use std::path::Path;
use std::{fs, io};

use hamava_net::files::{self, FileError};
use hamava_protocol::MembershipProof;
use hamava_protocol::codec::{decode, encode};

use crate::Error;
use crate::discovery::{VerifiedMembership, Wanted};

/// The kind and version of a file with the home cluster alone, which the first release can read too.
const HOME_ONLY: &[u8] = b"hamava client state 1\n";
/// The same for a file with the home cluster and then the others.
const WITH_OTHERS: &[u8] = b"hamava client state 2\n";

/// The clusters that a client knows.
pub(crate) struct State {
    pub home: VerifiedMembership,
    /// There are none unless the network has eras.
    pub others: Vec<VerifiedMembership>,
}

/// What the file proves, unless it does not exist yet.
pub(crate) fn load(path: &Path, wanted: Wanted) -> Result<Option<State>, Error> {
    let refuse = |cause: String| {
        Error::Config(format!("the state file {} {cause}; delete it to start from the seeds", path.display()))
    };
    let bytes = match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        read => read.map_err(|error| refuse(format!("cannot be read ({error})")))?,
    };
    let proofs = match (bytes.strip_prefix(HOME_ONLY), bytes.strip_prefix(WITH_OTHERS)) {
        (Some(body), _) => decode(body).map(|home| (home, Vec::new())),
        (_, Some(body)) => decode::<(MembershipProof, Vec<MembershipProof>)>(body),
        _ => return Err(refuse("is of another kind or version".into())),
    };
    let verify = |proof| VerifiedMembership::verify(proof, wanted.authority);
    let state = proofs.and_then(|(home, others)| {
        Ok(State { home: verify(home)?, others: others.into_iter().map(verify).collect::<Result<_, _>>()? })
    });
    let mut state = state.map_err(|cause| refuse(format!("proves nothing ({cause})")))?;
    let network = wanted.network.unwrap_or(state.home.network().id);
    if state.others.iter().chain([&state.home]).any(|cluster| cluster.network().id != network) {
        return Err(refuse("belongs to another network".into()));
    }
    state.others.retain(|other| other.newest().cluster != state.home.newest().cluster);
    Ok(Some(state))
}

pub(crate) async fn save(path: &Path, home: &MembershipProof, others: &[MembershipProof]) -> Result<(), FileError> {
    let bytes = match others {
        [] => [HOME_ONLY, &encode(home)].concat(),
        _ => [WITH_OTHERS, &encode(&(home, others))].concat(),
    };
    let file = path.to_owned();
    let written = tokio::task::spawn_blocking(move || files::replace(&file, &bytes)).await;
    written.unwrap_or_else(|cause| Err(FileError { path: path.into(), cause: cause.into() }))
}
