//! The syntax of an address to dial.

/// The host and port of `host:port`. Whether the host exists shows only when it is dialled.
pub fn split(address: &str) -> Option<(&str, u16)> {
    let (host, port) = address.rsplit_once(':').filter(|(host, _)| !host.is_empty())?;
    Some((host, port.parse().ok()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_has_a_host_and_a_port() {
        assert_eq!(split("eu-0.example.com:7000"), Some(("eu-0.example.com", 7000)));
        assert_eq!(split("[::1]:0"), Some(("[::1]", 0)));
        for bad in ["", "eu-0", "eu-0:", ":7000", "eu-0:70000", "[::1]"] {
            assert_eq!(split(bad), None, "{bad}");
        }
    }
}
