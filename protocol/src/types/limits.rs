//! The bounds that all replicas must agree on.

/// The fewest members that tolerate one fault.
pub const MIN_MEMBERS: usize = 4;
/// The most members of one cluster.
pub const MAX_MEMBERS: usize = 100;
/// The most clusters of one network.
pub const MAX_CLUSTERS: usize = 32;
/// The widest window that a network can be founded with.
pub const MAX_WINDOW: u64 = 64;
/// The longest name of a network, cluster, replica or client.
pub const MAX_NAME_BYTES: usize = 63;
/// The longest `host:port`.
pub const MAX_ADDRESS_BYTES: usize = 262;
/// The largest payload of one bundle.
pub const MAX_BUNDLE_BYTES: usize = 2 << 20;
/// The largest notice that a member takes to be ordered.
pub const MAX_NOTICE_BYTES: usize = 17 << 10;
/// The most operations in one bundle.
pub const MAX_BUNDLE_OPERATIONS: usize = 4096;
/// The largest sum of bundle sizes in one batch.
pub const MAX_BATCH_BYTES: usize = 4 << 20;
/// The most that the application may return for one bundle or one read.
pub const MAX_RESULT_BYTES: usize = 8 << 20;
/// The largest encoded message, request or reply.
pub const MAX_FRAME_BYTES: usize = 16 << 20;
/// The most joins and leaves that one replica collects in one epoch.
pub const MAX_COLLECTED: usize = 32;
/// For how many epochs an admission holds, and so for how many a departed key is remembered.
pub const ADMISSION_EPOCHS: u64 = 64;
/// The most admitted client keys.
pub const MAX_CLIENTS: usize = 4096;
/// The most client keys that belong to one region.
pub const MAX_REGION_CLIENTS: usize = 64;
/// The most key ranges of one client key or region.
pub const MAX_RANGES: usize = 16;
/// The longest start or end of such a range.
pub const MAX_RANGE_BOUND_BYTES: usize = 256;
/// The longest name of a user or a role.
pub const MAX_USER_BYTES: usize = 256;
/// The most keys of a root.
pub const MAX_ROOT_KEYS: usize = 16;
/// How often the root can be rotated.
pub const MAX_ROTATIONS: u32 = 512;
/// The most approvals that one root executes. A rotation is always taken, and starts the count again.
pub const MAX_APPROVALS: usize = 4096;
/// The largest encoded approval.
pub const MAX_APPROVAL_BYTES: usize = 16 << 10;
/// The most revoked admissions that are remembered for one cluster at a time.
pub const MAX_REVOKED_ADMISSIONS: usize = 256;
