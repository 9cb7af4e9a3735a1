//! Decodes the parts of a request's head.

use bytes::Bytes;
use hamava_client::Consistency;
use hamava_client::kv::{Compare, KeyRange, Relation, Target};
use hyper::HeaderMap;
use hyper::header::{IF_MATCH, IF_NONE_MATCH};
use percent_encoding::percent_decode_str;

use crate::error::Failure;

/// The bytes of percent-encoded text.
pub fn decode_key(text: &str) -> Result<Bytes, Failure> {
    // A stray `%` would otherwise name one key here and another once a client has encoded it.
    let is_escape = |rest: &str| rest.as_bytes().get(..2).is_some_and(|hex| hex.iter().all(u8::is_ascii_hexdigit));
    if !text.split('%').skip(1).all(is_escape) {
        return Err(Failure::Invalid("expected two hexadecimal digits after `%`; write a percent sign as %25".into()));
    }
    Ok(percent_decode_str(text).collect::<Vec<u8>>().into())
}

/// The parameters of a query string that have not been used yet.
#[derive(Debug)]
pub struct Parameters(Vec<(String, Bytes)>);

impl Parameters {
    /// Decodes `name=value&...`, where `+` is a space.
    pub fn decode(query: &str) -> Result<Self, Failure> {
        let pair = |pair: &str| {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            Ok((name.to_owned(), decode_key(&value.replace('+', " "))?))
        };
        query.split('&').filter(|pair| !pair.is_empty()).map(pair).collect::<Result<_, _>>().map(Self)
    }

    /// Takes the values of `names`, and refuses any other parameter. An empty value is the same as none.
    pub(super) fn only<const N: usize>(self, names: [&'static str; N]) -> Result<[Parameter; N], Failure> {
        let mut found = names.map(|name| Parameter { name, value: None });
        for (name, value) in self.0 {
            let Some(parameter) = found.iter_mut().find(|parameter| parameter.name == name) else {
                let expected = if N == 0 { "none".into() } else { names.join(", ") };
                return Err(Failure::Invalid(format!("unknown parameter `{name}`; expected {expected}")));
            };
            if !value.is_empty() && parameter.value.replace(value).is_some() {
                return Err(Failure::Invalid(format!("the parameter `{name}` is given twice")));
            }
        }
        Ok(found)
    }
}

pub(super) struct Parameter {
    name: &'static str,
    pub value: Option<Bytes>,
}

impl Parameter {
    fn invalid(&self, expected: &str) -> Failure {
        let found = String::from_utf8_lossy(self.value.as_deref().unwrap_or_default());
        Failure::Invalid(format!("{}: expected {expected}, found `{found}`", self.name))
    }

    pub fn number(&self, min: i64, max: i64) -> Result<Option<i64>, Failure> {
        let parse = |value: &Bytes| str::from_utf8(value).ok()?.parse().ok().filter(|n| (min..=max).contains(n));
        let invalid = || match max {
            i64::MAX => self.invalid(&format!("a whole number from {min}")),
            _ => self.invalid(&format!("a whole number from {min} to {max}")),
        };
        self.value.as_ref().map(|value| parse(value).ok_or_else(invalid)).transpose()
    }

    pub fn flag(&self) -> Result<bool, Failure> {
        match self.value.as_deref() {
            None | Some(b"false") => Ok(false),
            Some(b"true") => Ok(true),
            Some(_) => Err(self.invalid("true or false")),
        }
    }

    pub fn consistency(&self) -> Result<Consistency, Failure> {
        match self.value.as_deref() {
            None | Some(b"linearizable") => Ok(Consistency::Linearizable),
            Some(b"local") => Ok(Consistency::Local),
            Some(b"strict") => Ok(Consistency::Strict),
            Some(_) => Err(self.invalid("linearizable, strict or local")),
        }
    }
}

/// The comparisons that `If-Match` and `If-None-Match` ask for.
pub fn decode_conditions(key: &Bytes, headers: &HeaderMap) -> Result<Vec<Compare>, Failure> {
    let compare = |relation, target| Compare { keys: KeyRange::key(key.clone()), relation, target };
    let mut all = Vec::new();
    for value in headers.get_all(IF_MATCH) {
        all.push(compare(Relation::Greater, Target::Version(0)));
        let tag = value.to_str().unwrap_or_default().trim();
        if tag != "*" {
            let bare = tag.strip_prefix('"').and_then(|tag| tag.strip_suffix('"')).unwrap_or(tag);
            let invalid =
                |_| Failure::Invalid(format!("If-Match: expected * or one ETag, such as \"7\", found `{tag}`"));
            all.push(compare(Relation::Equal, Target::ModRevision(bare.parse().map_err(invalid)?)));
        }
    }
    for value in headers.get_all(IF_NONE_MATCH) {
        if value != "*" {
            return Err(Failure::Invalid("If-None-Match: expected *".into()));
        }
        all.push(compare(Relation::Equal, Target::Version(0)));
    }
    Ok(all)
}
