//! What only tests, the simulator and the experiments use. The container image has none of it.

#[cfg(feature = "simulation")]
pub mod faults;
#[cfg(test)]
pub(crate) mod fixtures;
#[cfg(feature = "experiments")]
pub mod meter;
#[cfg(test)]
pub(crate) mod replica;
#[cfg(test)]
pub(crate) mod signers;
