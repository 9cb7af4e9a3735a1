//! The text files that people write: a replica's settings, and keys.

use hamava_net::{keys, text};

/// Nothing panics, and a text means the same however an editor saved it.
pub fn check(input: &[u8]) {
    let verdict = |bytes: &[u8]| hamava::check_config(bytes).map_err(|error| error.to_string());
    let Ok(clean) = text::decode(input) else {
        return assert!(verdict(input).is_err());
    };
    if let Ok(key) = keys::parse_secret(&clean) {
        assert_eq!(keys::format_secret(&key).trim(), clean.trim().to_lowercase());
    }
    // A lone carriage return before a line's end would become part of that end.
    if !clean.contains('\r') {
        let windows = format!("\u{feff}{}", clean.replace('\n', "\r\n"));
        let windows: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        assert_eq!(verdict(&windows), verdict(input));
    } else {
        drop(verdict(input));
    }
}

/// A file with every setting, in two styles, and a key.
pub fn samples() -> Vec<Vec<u8>> {
    let key = "ab".repeat(32);
    let settings = format!(
        "name: eu-0\ndataDir: /var/lib/hamava\nauthority: {key}\nlisten: '[::]:7000'\nadvertise: eu-0.example.com:7000\n\
         http: 0.0.0.0:7001\nleaderTimeout: 500ms\nremoteTimeout: 2.5\nbatchOperations: 100\nretainedBytes: 64MiB\n"
    );
    let flow = "---\n{name: &n \"eu-0\", dataDir: *n, leaderTimeout: 1m 3s} # comment\n";
    assert!([&settings, flow].iter().all(|text| hamava::check_config(text.as_bytes()).is_ok()));
    [&settings, flow, &key].map(Vec::from).into()
}
