//! Real processes on loopback, with their data in the directory for temporary files.

mod cometbft;
mod copy;
mod delay;
mod etcd;
mod load;
mod network;
mod process;
pub mod usage;

pub use cometbft::CometBft;
pub use copy::copy_over_tls;
pub use etcd::Etcd;
pub use load::{Load, Report};
pub use network::Network;
pub use process::{output_of, require};
