//! The limit on open files, which sockets count against too.

use std::sync::LazyLock;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// Soft limits to try, the best first. macOS reports no hard limit, and may refuse all but the last.
const WANTED: [u64; 2] = [1 << 20, 10_240];

/// How many files this process may have open. The first call raises the soft limit as far as the hard one allows.
pub fn limit() -> usize {
    static LIMIT: LazyLock<usize> = LazyLock::new(|| usize::try_from(raise()).unwrap_or(usize::MAX));
    *LIMIT
}

fn raise() -> u64 {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let (soft, hard) = (current.unwrap_or(u64::MAX), maximum.unwrap_or(u64::MAX));
    let set = |limit: &u64| setrlimit(Resource::Nofile, Rlimit { current: Some(*limit), maximum }).is_ok();
    WANTED.into_iter().map(|wanted| wanted.min(hard)).filter(|wanted| *wanted > soft).find(set).unwrap_or(soft)
}
