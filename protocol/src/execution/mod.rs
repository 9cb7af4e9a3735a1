mod directory;
pub use directory::{Directory, Seat, Service};
