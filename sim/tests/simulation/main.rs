//! Seeded runs, scripted failures and planted faults. They are one program, so that they link once.

mod catching_up;
mod crashes;
mod leaders;
mod leases;
mod limits;
mod membership;
mod planted;
mod progress;
mod regressions;
mod schedules;
mod script;
mod seeds;
mod shrinking;
mod throughput;
mod upgrades;
