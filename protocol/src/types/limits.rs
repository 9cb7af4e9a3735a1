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
