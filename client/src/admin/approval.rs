//! An approval as text, as people sign it, and in plain words. Nothing here uses the network.

use std::time::{Duration, SystemTime};

use base64::Engine as _;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use hamava_kv::Command;
use hamava_protocol::authority::{Action, Approval, Delegation, Rights, Span};
use hamava_protocol::codec::{decode, encode};
use hamava_protocol::limits::MAX_APPROVAL_BYTES;
use hamava_protocol::{Access, ClusterId, Digest, PublicKey, SecretKey};

use crate::Error;

const PREFIX: &str = "hamava-approval-1.";
const CHECKSUM_BYTES: usize = 4;

/// Seconds since 1970.
pub fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

/// The id that a new region's cluster gets. A region's key is drawn at random, and serves one cluster.
pub fn cluster_id(name: &str, region_key: PublicKey) -> ClusterId {
    let [a, b, c, d, e, f, g, h, ..] = Digest::of(&("hamava/region", name, region_key)).0;
    ClusterId(u64::from_le_bytes([a, b, c, d, e, f, g, h]))
}

/// Adds the signature of `key`. The first signer also decides for how long the approval holds.
pub fn sign(approval: &mut Approval, key: &SecretKey, life: Duration) {
    if approval.signatures.is_empty() {
        approval.proposal.nonce = u128::from_le_bytes(hamava_net::keys::random());
        approval.proposal.expires = now().saturating_add(life.as_secs());
    }
    approval.sign(key);
}

/// One line, which fits into a file or into a field of a Kubernetes object.
pub fn to_text(approval: &Approval) -> String {
    let mut bytes = encode(approval);
    bytes.extend(&Digest::of_bytes(&bytes).0[..CHECKSUM_BYTES]);
    format!("{PREFIX}{}", BASE64_URL_SAFE_NO_PAD.encode(bytes))
}

/// Reads what [`to_text`] wrote, whatever white space was added, and checks the signatures that it has.
pub fn from_text(text: &str) -> Result<Approval, Error> {
    let refuse = |cause: &str| Error::Config(format!("this is no valid approval: {cause}"));
    let text: String = text.trim_start_matches('\u{feff}').split_whitespace().collect();
    let body = text.strip_prefix(PREFIX).ok_or_else(|| refuse(&format!("it does not start with `{PREFIX}`")))?;
    let bytes = BASE64_URL_SAFE_NO_PAD.decode(body).unwrap_or_default();
    let (bytes, _) = bytes
        .split_last_chunk::<CHECKSUM_BYTES>()
        .filter(|(bytes, sum)| bytes.len() <= MAX_APPROVAL_BYTES && Digest::of_bytes(bytes).0.starts_with(*sum))
        .ok_or_else(|| refuse("it is cut short, damaged or too long"))?;
    let approval: Approval = decode(bytes).map_err(|_| refuse("it is from a later release"))?;
    approval.check_signatures().map_err(|cause| refuse(&cause.to_string()))?;
    Ok(approval)
}

/// What `action` does. Whoever made the request chose the names, so control characters in them are escaped.
pub fn describe(action: &Action) -> String {
    let grants = |region: &Delegation| {
        format!(
            "It admits and removes the cluster's replicas, and may let clients {}.",
            describe_rights(&region.rights)
        )
    };
    let cluster = |id: &ClusterId, name: &str| format!("the cluster {} ({id})", name.escape_default());
    match action {
        Action::Rotate(root) => {
            let keys: Vec<String> = root.keys.iter().map(ToString::to_string).collect();
            format!("Replace the root. From then on, {} of these keys approve: {}.", root.threshold, keys.join(", "))
        }
        Action::AddRegion(new) => {
            let (key, cluster) = (new.key, cluster(&new.cluster, &new.name));
            format!("Let the region's key {key} add {cluster}, which gets a copy of all data. {}", grants(new))
        }
        Action::Delegate(new) => {
            let (key, cluster) = (new.key, cluster(&new.cluster, &new.name));
            format!("Make {key} the only region's key of {cluster}, whose replicas hold all data. {}", grants(new))
        }
        Action::RemoveCluster(id, name) => {
            format!("Remove {} for good. Its region's key and clients go after it.", cluster(id, name))
        }
        Action::Expel(id, name) => {
            format!("Expel {} for good, and revoke its region's key and clients at once.", cluster(id, name))
        }
        Action::AdmitClient(entry) => {
            let owner = entry.region.map(|id| format!(" It belongs to the region of the cluster {id}."));
            let (name, rights) = (entry.name.escape_default(), describe_rights(&entry.rights));
            format!("Admit the client {name} with the key {}. It may {rights}.{}", entry.key, owner.unwrap_or_default())
        }
        Action::RevokeClient(key) => format!("Revoke the client key {key}."),
        Action::RevokeAdmission(id, name, key) => {
            format!("Revoke the admission of the replica key {key} to {}.", cluster(id, name))
        }
        Action::Survive(clusters) => format!("Set the number of clusters that the network may lose to {clusters}."),
        Action::Execute(operation) => match decode(operation) {
            Ok(Command::Configure { quota_bytes, history_bytes }) => describe_limits(quota_bytes, history_bytes),
            Ok(command) => format!("Change the data, with every right: {command:?}"),
            Err(_) => format!("Run this operation on the store, with every right: {operation:?}"),
        },
    }
}

/// A change to the store's limits.
pub fn describe_limits(quota_bytes: Option<u64>, history_bytes: Option<u64>) -> String {
    let limit = |bytes: Option<u64>| bytes.map_or("unchanged".into(), |bytes| format!("{bytes} bytes"));
    format!("Set the store's limits: quota {}, history {}.", limit(quota_bytes), limit(history_bytes))
}

/// What `rights` allow, as the end of a sentence that begins "It may".
pub fn describe_rights(rights: &Rights) -> String {
    let data = rights.access.filter(|_| !rights.ranges.is_empty()).map(|access| {
        let verbs = if access == Access::ReadWrite { "read and write" } else { "read" };
        let ranges: Vec<String> = rights.ranges.iter().map(describe_span).collect();
        let user = rights.user.as_ref().map(|user| format!(" as far as the user {} may", user.escape_default()));
        format!("{verbs} {}{}", ranges.join(" and "), user.unwrap_or_default())
    });
    let others = [
        (rights.authenticates, "read password hashes to log users in"),
        (rights.manages_users, "manage users and roles"),
        (rights.backs_up, "take backups of all data"),
    ];
    let all: Vec<&str> = data.as_deref().into_iter().chain(others.iter().filter(|it| it.0).map(|it| it.1)).collect();
    if all.is_empty() { "do nothing".into() } else { all.join(", and ") }
}

fn describe_span(span: &Span) -> String {
    let start = span.start.escape_ascii();
    match &span.end {
        _ if *span == Span::ALL => "all keys".into(),
        end if *end == hamava_kv::KeyRange::prefix(span.start.clone()).limit() => {
            format!("keys that start with \"{start}\"")
        }
        Some(end) => format!("keys from \"{start}\" up to \"{}\"", end.escape_ascii()),
        None => format!("keys from \"{start}\" on"),
    }
}

/// The keys that start with `prefix`. With an empty one, that is all keys.
pub fn prefix_span(prefix: impl Into<bytes::Bytes>) -> Span {
    let keys = hamava_kv::KeyRange::prefix(prefix);
    Span { end: keys.limit(), start: keys.start }
}

#[cfg(test)]
mod tests {
    use hamava_protocol::authority::{ClientEntry, Proposal};

    use super::*;

    fn request(action: Action) -> Approval {
        let proposal =
            Proposal { network: Digest::default(), name: "n".into(), generation: 0, nonce: 0, expires: 0, action };
        Approval { proposal, signatures: Default::default() }
    }

    #[test]
    fn the_text_survives_wrapping_and_shows_any_damage() {
        let mut approval = request(Action::Survive(1));
        sign(&mut approval, &SecretKey::from_seed([1; 32]), Duration::from_secs(60));
        let expires = approval.proposal.expires;
        sign(&mut approval, &SecretKey::from_seed([2; 32]), Duration::from_secs(9999));
        let text = to_text(&approval);
        let read = from_text(&format!("\u{feff} {}\r\n  {}\n", &text[..40], &text[40..])).unwrap();
        assert_eq!((read.proposal.expires, read.signatures.len(), &read), (expires, 2, &approval));
        assert!((0..text.len()).all(|length| from_text(&text[..length]).is_err()));

        approval.proposal.action = Action::Survive(0);
        assert!(from_text(&to_text(&approval)).unwrap_err().to_string().contains("wrong signature"));
    }

    #[test]
    fn the_words_name_every_right_and_cannot_be_steered_by_a_name() {
        let rights = Rights { ranges: vec![prefix_span("eu/")], ..Rights::all() };
        let entry = ClientEntry { key: PublicKey::default(), name: "a\r\x1b[2K".into(), rights, region: None };
        let words = describe(&Action::AdmitClient(entry));
        for part in ["read and write keys that start with \"eu/\"", "password hashes", "manage users", "take backups"] {
            assert!(words.contains(part), "{words}");
        }
        assert!(!words.contains(char::is_control), "{words}");
    }
}
