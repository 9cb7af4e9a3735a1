//! What the experiments vary: the engine, the settings and the place.

use std::fmt;
use std::time::Duration;

use hamava_protocol::{Engine, Genesis};
use hamava_settings::wan;

/// The window and the size of batches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Settings {
    /// Window 1, and batches of 100.
    Paper,
    Default,
}

impl Settings {
    pub fn window(self) -> u64 {
        if self == Self::Paper { 1 } else { Genesis::DEFAULT_WINDOW }
    }

    pub fn batch_operations(self) -> Option<usize> {
        (self == Self::Paper).then_some(100)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Variant {
    pub engine: Engine,
    pub settings: Settings,
    pub fast_path: bool,
}

impl Variant {
    /// What the experiments of `targets` run.
    pub const DEFAULT: Self = Self { engine: Engine::HotStuff, settings: Settings::Default, fast_path: true };
    /// What the paper's experiments and the calibration run. The paper has no fast path.
    pub const ALL: [Self; 4] = [
        Self { engine: Engine::HotStuff, settings: Settings::Paper, fast_path: false },
        Self { engine: Engine::BftSmart, settings: Settings::Paper, fast_path: false },
        Self { engine: Engine::HotStuff, settings: Settings::Default, fast_path: false },
        Self { engine: Engine::BftSmart, settings: Settings::Default, fast_path: false },
    ];

    /// As a part of a file's name.
    pub fn slug(self) -> String {
        format!("{:?}-{:?}", self.engine, self.settings).to_lowercase()
    }
}

impl fmt::Display for Variant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let engine = if self.engine == Engine::HotStuff { "HotStuff" } else { "BFT-SMaRt" };
        write!(f, "{engine} ({})", if self.settings == Settings::Paper { "paper" } else { "defaults" })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Region {
    Us,
    Eu,
    Asia,
    /// This many milliseconds of round trip from every other region.
    Away(u64),
}

impl Region {
    pub const PAPER: [Self; 3] = [Self::Us, Self::Eu, Self::Asia];

    /// The round trip between two regions, as the paper measured it.
    pub fn round_trip(self, other: Self) -> Duration {
        match (self, other) {
            _ if self == other => Duration::ZERO,
            (Self::Away(ms), _) | (_, Self::Away(ms)) => Duration::from_millis(ms),
            _ => wan::round_trips(self.name())
                .find(|(to, _)| *to == other.name())
                .map_or(Duration::ZERO, |(_, time)| time),
        }
    }

    /// Its cluster's name in `hamava dev`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Us => "us",
            Self::Eu => "eu",
            Self::Asia => "asia",
            Self::Away(_) => "away",
        }
    }
}
