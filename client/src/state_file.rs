//! The file in which a client keeps its cluster's membership proof between runs. The file is not trusted: the proof
//! is verified like a seed's answer.

use std::path::Path;
use std::{fs, io};

use hamava_net::files::{self, FileError};
use hamava_protocol::MembershipProof;
use hamava_protocol::codec::{decode, encode};

use crate::Error;
use crate::discovery::{VerifiedMembership, Wanted};

/// The file's kind and version.
const HEADER: &[u8] = b"hamava client state 1\n";

/// What the file proves, unless it does not exist yet.
pub(crate) fn load(path: &Path, wanted: Wanted) -> Result<Option<VerifiedMembership>, Error> {
    let refuse = |cause: String| {
        Error::Config(format!("the state file {} {cause}; delete it to start from the seeds", path.display()))
    };
    let bytes = match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        read => read.map_err(|error| refuse(format!("cannot be read ({error})")))?,
    };
    let body = bytes.strip_prefix(HEADER).ok_or_else(|| refuse("is of another kind or version".into()))?;
    let verified = decode(body).and_then(|proof| VerifiedMembership::verify(proof, wanted.authority));
    let verified = verified.map_err(|cause| refuse(format!("proves nothing ({cause})")))?;
    match wanted.network {
        Some(network) if network != verified.network().id => Err(refuse("belongs to another network".into())),
        _ => Ok(Some(verified)),
    }
}

pub(crate) async fn save(path: &Path, proof: &MembershipProof) -> Result<(), FileError> {
    let (file, bytes) = (path.to_owned(), [HEADER, &encode(proof)].concat());
    let written = tokio::task::spawn_blocking(move || files::replace(&file, &bytes)).await;
    written.unwrap_or_else(|cause| Err(FileError { path: path.into(), cause: cause.into() }))
}
