//! Sizes of volumes.

/// The bytes in a quantity in the API server's canonical form, which is a whole number and a suffix.
pub fn bytes(quantity: &str) -> Option<u128> {
    let (number, suffix) = quantity.split_at(quantity.find(|c: char| !c.is_ascii_digit()).unwrap_or(quantity.len()));
    let (prefix, base) = suffix.strip_suffix('i').map_or((suffix, 1000u128), |prefix| (prefix, 1024));
    let power =
        ["", "K", "M", "G", "T", "P"].iter().position(|known| known.eq_ignore_ascii_case(prefix) && prefix != "m")?;
    number.parse::<u128>().ok()?.checked_mul(base.pow(power as u32))
}

#[cfg(test)]
mod tests {
    use super::bytes;

    #[test]
    fn sizes_compare_across_suffixes() {
        assert_eq!(bytes("1024Mi"), bytes("1Gi"));
        assert_eq!(bytes("2000k"), Some(2_000_000));
        assert!(bytes("1G") < bytes("1Gi"));
        assert_eq!([bytes("1m"), bytes("Gi"), bytes("1.5Gi")], [None; 3]);
    }
}
