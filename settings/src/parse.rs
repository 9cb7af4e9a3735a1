//! The values of flags. Each error says what was expected; clap or the YAML reader adds the field.

use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::time::Duration;

use hamava_protocol::limits::{MAX_ADDRESS_BYTES, MAX_MEMBERS, MAX_NAME_BYTES, MIN_MEMBERS};
use hamava_protocol::{Engine, PublicKey, check_name};

/// A duration such as `500ms`. A bare number is seconds.
pub fn duration(text: &str) -> Result<Duration, String> {
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    // The bound keeps a sum with the time of day from overflowing.
    let parsed = seconds.or_else(|| humantime::parse_duration(text).ok());
    let bounded = parsed.filter(|duration| *duration <= Duration::from_hours(365 * 24));
    bounded.ok_or_else(|| "expected a duration of at most a year, such as 500ms, 10s or 2m".into())
}

pub fn positive_duration(text: &str) -> Result<Duration, String> {
    Some(duration(text)?).filter(|duration| !duration.is_zero()).ok_or_else(|| "expected a duration above 0".into())
}

pub fn count(text: &str) -> Result<NonZeroUsize, String> {
    text.parse().map_err(|_| "expected a whole number above 0".into())
}

/// A number of bytes such as `1024`, `64KiB` or `2GB`.
pub fn size<T: TryFrom<u64>>(text: &str) -> Result<T, String> {
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let unit: Option<u64> = match unit.trim_start().to_ascii_lowercase().as_str() {
        "" | "b" => Some(1),
        "kb" => Some(1000),
        "mb" => Some(1000_u64.pow(2)),
        "gb" => Some(1000_u64.pow(3)),
        "tb" => Some(1000_u64.pow(4)),
        "ki" | "kib" => Some(1 << 10),
        "mi" | "mib" => Some(1 << 20),
        "gi" | "gib" => Some(1 << 30),
        "ti" | "tib" => Some(1 << 40),
        _ => None,
    };
    let bytes = unit.and_then(|unit| unit.checked_mul(number.parse().ok()?));
    bytes.and_then(|bytes| bytes.try_into().ok()).ok_or_else(|| "expected a size such as 1024, 64KiB or 2GiB".into())
}

/// The name of a network, cluster, replica or client.
pub fn name(text: &str) -> Result<String, String> {
    let expected = |_| format!("expected a name of at most {MAX_NAME_BYTES} letters, digits, '-', '_' and '.'");
    check_name(text).map(|()| text.into()).map_err(expected)
}

/// An address to listen on.
pub fn socket(text: &str) -> Result<SocketAddr, String> {
    text.parse().map_err(|_| "expected IP:PORT, such as 127.0.0.1:7000, 0.0.0.0:7000 or [::]:7000".into())
}

/// An address to dial.
pub fn address(text: &str) -> Result<String, String> {
    // These characters show that a URL, a list or an IPv6 address without brackets was typed.
    let named = hamava_net::address::split(text).is_some_and(|(host, _)| !host.contains(['/', ':', ' ', '@', ',']));
    let valid = text.len() <= MAX_ADDRESS_BYTES && (named || socket(text).is_ok());
    valid.then(|| text.into()).ok_or_else(|| "expected HOST:PORT, such as eu-0.example.com:7000".into())
}

/// The base of a plain HTTP API, with or without its scheme.
pub fn http_url(text: &str) -> Result<String, String> {
    let authority = address(text.strip_prefix("http://").unwrap_or(text).trim_end_matches('/'));
    authority.map(|authority| format!("http://{authority}")).map_err(|_| "expected http://HOST:PORT".into())
}

pub fn public_key(text: &str) -> Result<PublicKey, String> {
    text.parse().map_err(|_| "expected a public key of 64 hexadecimal digits, as `hamava keygen` prints it".into())
}

pub fn engine(text: &str) -> Result<Engine, String> {
    match text {
        "hotstuff" => Ok(Engine::HotStuff),
        "bftsmart" => Ok(Engine::BftSmart),
        _ => Err("expected the engine hotstuff or bftsmart".into()),
    }
}

/// The reverse of [`engine`].
pub fn engine_name(engine: Engine) -> &'static str {
    match engine {
        Engine::HotStuff => "hotstuff",
        Engine::BftSmart => "bftsmart",
    }
}

/// Checks that a cluster can have this many replicas.
pub fn cluster_size(cluster: &str, size: usize) -> Result<(), String> {
    if size < MIN_MEMBERS {
        return Err(format!("cluster {cluster} needs at least {MIN_MEMBERS} replicas to tolerate a fault, not {size}"));
    }
    if size > MAX_MEMBERS {
        return Err(format!("cluster {cluster} can have at most {MAX_MEMBERS} replicas, not {size}"));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_and_sizes_take_units() {
        assert_eq!(duration("1.5"), Ok(Duration::from_millis(1500)));
        assert_eq!(duration("2m"), Ok(Duration::from_secs(120)));
        assert_eq!(size::<u64>("64KiB"), Ok(65_536));
        assert_eq!(size::<u64>("2 GB"), Ok(2_000_000_000));
        for bad in ["", "-1", "soon", "1e30", "NaN"] {
            assert!(duration(bad).is_err() && size::<u64>(bad).is_err(), "{bad}");
        }
        assert!(size::<u64>("99999999999TiB").is_err());
    }

    #[test]
    fn addresses_need_a_host_and_a_port() {
        for good in ["eu-0.example.com:7000", "10.0.0.1:1", "[::1]:7000"] {
            assert_eq!(http_url(&format!("http://{good}/")), Ok(format!("http://{}", address(good).unwrap())));
        }
        for bad in ["eu-0", ":7000", "eu-0:70000", "::1:7000", "https://eu-0:7000"] {
            assert!(address(bad).is_err() && http_url(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn a_name_is_what_the_protocol_accepts() {
        for good in ["eu-0", "_batch", &"a".repeat(MAX_NAME_BYTES)] {
            assert_eq!(name(good).as_deref(), Ok(good));
        }
        for bad in ["", "a/b", "zürich", &"a".repeat(MAX_NAME_BYTES + 1)] {
            assert!(name(bad).is_err(), "{bad}");
        }
    }
}
