//! What a client key may do.

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;

use super::{Delegation, Root};
use crate::limits::{MAX_RANGE_BOUND_BYTES, MAX_RANGES, MAX_USER_BYTES};
use crate::membership::check_name;
use crate::types::error::{at_most, ensure};
use crate::{Access, ClusterId, Grant, Invalid, PublicKey};

/// The application's keys from `start` up to, and without, `end`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub struct Span {
    pub start: Bytes,
    /// `None` for no upper bound.
    pub end: Option<Bytes>,
}

impl Span {
    /// Every key. No key is empty.
    pub const ALL: Self = Self { start: Bytes::from_static(&[0]), end: None };

    fn reaches(&self, end: Option<&[u8]>) -> bool {
        self.end.as_deref().is_none_or(|own| end.is_some_and(|end| end <= own))
    }
}

/// A union of spans, sorted and merged.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Spans(Vec<Span>);

impl FromIterator<Span> for Spans {
    fn from_iter<I: IntoIterator<Item = Span>>(spans: I) -> Self {
        let mut spans = Vec::from_iter(spans);
        spans.sort();
        spans.dedup_by(|next, last| {
            let touches = last.reaches(Some(&next.start));
            if touches && !last.reaches(next.end.as_deref()) {
                last.end = next.end.take();
            }
            touches
        });
        Self(spans)
    }
}

impl Spans {
    fn holding(&self, key: &[u8]) -> Option<&Span> {
        let started = self.0.partition_point(|span| *span.start <= *key);
        self.0.get(started.checked_sub(1)?).filter(|span| span.end.as_deref().is_none_or(|end| key < end))
    }

    pub fn contains(&self, key: &[u8]) -> bool {
        self.holding(key).is_some()
    }

    /// Whether every key of `span` is in the union.
    pub fn covers(&self, span: &Span) -> bool {
        self.holding(&span.start).is_some_and(|own| own.reaches(span.end.as_deref()))
    }
}

/// What a client key may do. For a region, these are the most that its key may grant.
#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Rights {
    /// What it may do within `ranges`.
    pub access: Option<Access>,
    pub ranges: Vec<Span>,
    /// A user whose permissions limit the key further.
    pub user: Option<String>,
    /// Whether it may read password hashes, as a gateway that logs users in has to.
    pub authenticates: bool,
    /// Whether it may change users and roles.
    pub manages_users: bool,
    /// Whether it may copy the whole state.
    pub backs_up: bool,
}

impl Rights {
    /// `access` to all keys, and nothing else.
    pub fn plain(access: Access) -> Self {
        Self { access: Some(access), ranges: vec![Span::ALL], ..Self::default() }
    }

    /// Every right that there is.
    pub fn all() -> Self {
        Self { authenticates: true, manages_users: true, backs_up: true, ..Self::plain(Access::ReadWrite) }
    }

    /// The keys to which these rights give at least `access`, unless `user` lacks it.
    pub fn spans(&self, access: Access) -> Spans {
        self.ranges.iter().filter(|_| self.access >= Some(access)).cloned().collect()
    }

    /// Whether no range and no user limits `access`.
    pub fn is_unlimited(&self) -> bool {
        self.user.is_none() && self.spans(Access::ReadOnly).covers(&Span::ALL)
    }

    /// Names a right that `other` has and these lack, if there is one.
    pub fn lacking(&self, other: &Self) -> Option<&'static str> {
        let covered = other.access.map(|access| self.spans(access));
        [
            (other.access > self.access, "that access"),
            (covered.is_some_and(|own| !other.ranges.iter().all(|span| own.covers(span))), "those key ranges"),
            (self.user.is_some() && self.user != other.user, "that user"),
            (other.authenticates && !self.authenticates, "the right to authenticate users"),
            (other.manages_users && !self.manages_users, "the right to manage users"),
            (other.backs_up && !self.backs_up, "the right to take backups"),
        ]
        .into_iter()
        .find_map(|(is_lacking, name)| is_lacking.then_some(name))
    }

    pub fn check(&self) -> Result<(), Invalid> {
        at_most(self.ranges.len(), MAX_RANGES, "the number of key ranges")?;
        at_most(self.user.as_ref().map_or(0, String::len), MAX_USER_BYTES, "a user's name")?;
        self.ranges.iter().try_for_each(|Span { start, end }| {
            at_most(start.len().max(end.as_ref().map_or(0, Bytes::len)), MAX_RANGE_BOUND_BYTES, "a key range's bound")?;
            ensure(!start.is_empty() && end.as_ref().is_none_or(|end| start < end), "a key range is empty")
        })
    }
}

/// An admitted client key.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct ClientEntry {
    pub key: PublicKey,
    /// A label for people. The key alone identifies the client.
    pub name: String,
    pub rights: Rights,
    /// The cluster whose region's key may change and revoke the client. The client goes when that cluster does.
    pub region: Option<ClusterId>,
}

impl From<Grant> for ClientEntry {
    fn from(Grant { key, name, access }: Grant) -> Self {
        Self { key, name, rights: Rights::plain(access), region: None }
    }
}

impl ClientEntry {
    /// The key, name and access, if the client has any access.
    pub fn grant(&self) -> Option<Grant> {
        Some(Grant { key: self.key, name: self.name.clone(), access: self.rights.access? })
    }

    /// The grant that says all there is to say of this client, if one does.
    pub fn plain_grant(&self) -> Option<Grant> {
        self.grant().filter(|grant| Self::from(grant.clone()) == *self)
    }

    pub fn check(&self) -> Result<(), Invalid> {
        check_name(&self.name).and_then(|()| self.rights.check())
    }
}

/// The root, and what it has given to one key.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Powers {
    pub root: Root,
    /// Whether the key is the first root key, and the root was never rotated.
    pub is_authority: bool,
    /// Set if the key is a region's.
    pub region: Option<Delegation>,
    /// Set if the key is a client's.
    pub client: Option<ClientEntry>,
}

#[cfg(test)]
mod tests {
    use super::*;

    fn span(start: &'static str, end: Option<&'static str>) -> Span {
        Span { start: start.into(), end: end.map(Into::into) }
    }

    #[test]
    fn spans_that_touch_cover_together_and_a_gap_does_not() {
        let parts = [span("c", Some("e")), span("a", Some("c")), span("b", Some("bb")), span("g", None)];
        let spans = Spans::from_iter(parts);
        for covered in [span("a", Some("e")), span("d", Some("d\0")), span("h", None)] {
            assert!(spans.covers(&covered), "{covered:?}");
        }
        for uncovered in [span("a", Some("e\0")), span("e", Some("f")), span("a", None), Span::ALL] {
            assert!(!spans.covers(&uncovered), "{uncovered:?}");
        }
        assert_eq!(["0", "a", "e", "z"].map(|key| spans.contains(key.as_bytes())), [false, true, false, true]);
    }

    #[test]
    fn rights_include_only_what_is_no_wider_in_any_respect() {
        let own = Rights { ranges: vec![span("a", Some("c"))], ..Rights::plain(Access::ReadOnly) };
        assert_eq!(own.lacking(&Rights { user: Some("ann".into()), ..own.clone() }), None);
        assert_eq!(own.lacking(&Rights::default()), None);
        for wider in [
            Rights { access: Some(Access::ReadWrite), ..own.clone() },
            Rights { ranges: vec![span("b", Some("d"))], ..own.clone() },
            Rights { authenticates: true, ..own.clone() },
            Rights { manages_users: true, ..own.clone() },
            Rights { backs_up: true, ..own.clone() },
        ] {
            assert!(own.lacking(&wider).is_some() && Rights::all().lacking(&wider).is_none(), "{wider:?}");
        }
        assert!(Rights { user: Some("ann".into()), ..own.clone() }.lacking(&own).is_some());
    }
}
