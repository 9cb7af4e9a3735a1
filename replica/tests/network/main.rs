//! Replicas on real files and sockets. What needs a process of its own is in `e2e/processes`.

mod damage;
mod disk_space;
mod fixture;
mod life;
mod rig;
