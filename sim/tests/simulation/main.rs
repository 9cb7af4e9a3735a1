//! Seeded runs, scripted failures and planted faults. They are one program, so that they link once.

mod captured;
mod catching_up;
mod crashes;
mod era_endings;
mod era_members;
mod era_reads;
mod era_script;
mod fast_path;
mod fast_path_schedules;
mod forks;
mod handover;
mod leaders;
mod leases;
mod limits;
mod membership;
mod planted;
mod progress;
mod region_loss;
mod regressions;
mod schedules;
mod script;
mod seeds;
mod shrinking;
mod stolen_keys;
mod throughput;
mod upgrades;
