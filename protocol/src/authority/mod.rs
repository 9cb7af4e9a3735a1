//! Who may govern a network, and what each key may do. The paper has nothing like this.
//!
//! ```text
//! root, m of n keys ── approves ──▶ the next root, the clusters, a key for each region, any client
//! a region's key ───── signs ─────▶ the replicas of its cluster, and clients within the rights that the root set
//! ```
//!
//! # Rules
//!
//! - The first [`Root`] is the key in the genesis. Until the first rotation, that key is also *the authority*: it may
//!   sign operations and admissions directly, and read and write all data. No later root key may.
//! - Upon an [`Approval`] that enough keys of the current root have signed, replicas execute its [`Action`], once.
//!   Any key may deliver an approval. A rotation also needs the signature of every new key.
//! - A member neither takes nor votes for an approval that has expired by its own wall clock.
//! - Upon a request to join or leave, a member checks the signer against its executed state, and only then reports or
//!   echoes the request. So the certificate of the delivered set shows that the request was authorised.
//! - Whoever knows only the first key checks a region's key by a [`Mandate`].
//!
//! The replicated side of these rules is in `execution/governance.rs`. All of it needs version 2.

mod approval;
mod audit;
mod mandate;
mod rights;
mod root;

pub use approval::{Action, Approval, Proposal};
pub use audit::{AuditEntry, AuditEvent, AuditLog};
pub use mandate::{Delegation, Mandate};
pub use rights::{ClientEntry, Powers, Rights, Span, Spans};
pub use root::Root;
