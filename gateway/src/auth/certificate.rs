//! The name in a client's certificate.

use rustls::pki_types::CertificateDer;
use webpki::EndEntityCert;

/// The object identifier 2.5.4.3.
const COMMON_NAME: [u8; 3] = [0x55, 4, 3];

/// The subject's common name. Of several, it is the last, as in etcd.
pub fn common_name(certificate: &CertificateDer<'_>) -> Option<String> {
    name_in(EndEntityCert::try_from(certificate).ok()?.subject()).map(Into::into)
}

/// A subject is a list of sets of pairs of an identifier and a value.
fn name_in(subject: &[u8]) -> Option<&str> {
    let names = elements(subject).flat_map(elements).filter_map(|pair| {
        let mut pair = elements(pair);
        (pair.next()? == COMMON_NAME).then(|| pair.next())?
    });
    str::from_utf8(names.last()?).ok().filter(|name| !name.is_empty())
}

/// The contents of each DER element in `bytes`.
fn elements(mut bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let (length, rest) = match *bytes {
            [_, length @ ..=0x7f, ref rest @ ..] | [_, 0x81, length, ref rest @ ..] => (length.into(), rest),
            [_, 0x82, high, low, ref rest @ ..] => (u16::from_be_bytes([high, low]).into(), rest),
            _ => return None,
        };
        let contents;
        (contents, bytes) = rest.split_at_checked(length)?;
        Some(contents)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn attribute(kind: u8, value: &[u8]) -> Vec<u8> {
        let length = value.len() as u8;
        [&[0x31, length + 9, 0x30, length + 7, 6, 3, 0x55, 4, kind, 0x0c, length], value].concat()
    }

    #[test]
    fn only_a_whole_common_name_counts() {
        let (organisation, name) = (attribute(10, &attribute(3, b"root")), attribute(3, b"ann"));
        assert_eq!(name_in(&organisation), None);
        assert_eq!(name_in(&[attribute(3, b"bob"), name.clone(), organisation].concat()), Some("ann"));
        assert!((0..name.len()).all(|length| name_in(&name[..length]).is_none()));
    }
}
