//! The Hamava protocol as deterministic state machines, with no sockets, clock or threads.
//!
//! A [`Node`] is one replica. Its host feeds it messages and the time, lends it a [`Log`](storage::Log) and a
//! [`Store`](storage::Store), and carries out the [`Output`]s that it returns. The replica process and the simulator
//! are two such hosts. `docs/protocol.md` maps each of the paper's algorithms to its module.
//!
//! This crate is internal to the workspace. Programs use `hamava-client`.

/// Whether the simulator has planted this fault. Without the `simulation` feature it is the constant `false`.
macro_rules! planted {
    ($fault:ident) => {{
        #[cfg(feature = "simulation")]
        let planted = crate::simulation::is_planted(crate::simulation::Fault::$fault);
        #[cfg(not(feature = "simulation"))]
        let planted = false;
        planted
    }};
}

pub mod client;
pub mod codec;
pub mod execution;
pub mod limits;
pub mod meter;
pub mod quorum;
#[cfg(feature = "simulation")]
pub mod simulation;
pub mod storage;
pub mod wire;

mod application;
mod batch;
mod brd;
mod broadcast;
mod bundle;
mod catchup;
mod certificate;
mod chains;
mod collection;
mod context;
mod crypto;
mod election;
mod error;
mod holdings;
mod ids;
mod journal;
mod local;
mod membership;
mod node;
mod ordering;
mod pool;
mod promise;
mod remote_complaint;
mod serving;
mod subscription;
#[cfg(test)]
mod testing;
mod turn;
mod version;

pub use application::{Application, Witness};
pub use batch::{Batch, Certified, Delivered, Header, Seal};
pub use bundle::{Access, Admin, Bundle, Grant, Outcome, Payload, Ticket};
pub use catchup::Snapshot;
pub use certificate::{Ballot, Certificate, Phase, Slot, Vote};
pub use crypto::{Digest, Network, PublicKey, SecretKey, Signature, Verified};
pub use error::Invalid;
pub use execution::{Consent, Directory, Schedule, Seat, Service, Upgrade};
pub use ids::{ClusterId, Epoch, Round, Time, View};
pub use membership::{
    Admission, Change, ChangeRequest, ChangeSet, Charter, Departure, Engine, Enrollment, Genesis, Lineage, Member,
    Membership,
};
pub use node::{Caller, Config, Event, LeaderChange, Link, Node, Output, Parts, Peer, PeerStatus, Role, Status};
pub use version::Version;
