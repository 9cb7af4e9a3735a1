//! `hamava backup` and `hamava restore`. The logic is in [`hamava_client::backup`].

mod location;
mod restore;
mod take;

use std::time::{Duration, SystemTime};

use hamava_client::backup::Summary;
use indicatif::BinaryBytes;
pub(crate) use restore::Restore;
pub(crate) use take::Backup;

/// What a backup holds, for people.
fn describe(Summary { label, usage, clients, other_clients }: &Summary) -> String {
    // The formatter knows no year after 9999.
    let taken = SystemTime::UNIX_EPOCH + Duration::from_secs(label.taken.min(253_402_300_799));
    let mut lines = vec![
        format!("Network:   {} ({})", crate::output::printable(label.name.as_bytes()), label.network),
        format!("Authority: {}", label.authority),
        format!("Taken:     {}, after round {}", humantime::format_rfc3339_seconds(taken), label.manifest.round),
        format!("Revision:  {}", usage.revision),
        format!("Keys:      {} ({})", usage.keys, BinaryBytes(usage.bytes)),
        format!("Leases:    {}", usage.leases),
        format!("Clients:   {}", clients.len() + other_clients.len()),
    ];
    if !label.lost.is_empty() {
        lines.push(format!("Without:   {}", crate::output::printable(label.lost.join(", ").as_bytes())));
    }
    lines.join("\n")
}
