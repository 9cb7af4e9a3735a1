//! How users and roles are stored.

use std::collections::BTreeSet;

use borsh::{BorshDeserialize, BorshSerialize};
use hamava_protocol::codec;
use hamava_protocol::storage::{State, StorageError, Transaction};

use super::{AuthStatus, PasswordHash, Permission};
use crate::store::budget::Budget;
use crate::store::layout::{self, AUTH};
use crate::store::{Stop, scan};

const SETTINGS: [u8; 2] = [AUTH, 0];

#[derive(Clone, Copy, BorshSerialize, BorshDeserialize)]
pub struct Settings {
    pub status: AuthStatus,
    /// Logins from before this revision are void.
    pub logins_from: u64,
    pub users: u32,
    pub roles: u32,
}

impl Settings {
    pub fn read(state: &dyn State) -> Result<Self, StorageError> {
        let first = Self { status: AuthStatus { is_enabled: false, revision: 1 }, logins_from: 0, users: 0, roles: 0 };
        Ok(layout::get(state, &SETTINGS)?.unwrap_or(first))
    }

    pub fn write(&self, state: &mut Transaction<'_>) {
        state.put(SETTINGS.to_vec(), codec::encode(self));
    }
}

#[derive(BorshSerialize, BorshDeserialize)]
pub struct User {
    pub hash: Option<PasswordHash>,
    pub roles: BTreeSet<String>,
    /// Logins from before this revision are void.
    pub logins_from: u64,
}

/// The permissions are in the order of their first keys.
#[derive(Default, BorshSerialize, BorshDeserialize)]
pub struct Role(pub Vec<Permission>);

/// A record that is stored under its name.
pub trait Named: BorshSerialize + BorshDeserialize {
    const TABLE: u8;

    fn key(name: &str) -> Vec<u8> {
        [&[AUTH, Self::TABLE], name.as_bytes()].concat()
    }

    fn read(state: &dyn State, budget: &mut Budget, name: &str) -> Result<Option<Self>, Stop> {
        let bytes = state.get(&Self::key(name))?;
        // Permissions are sorted after they are read, so they cost as much as a write.
        budget.write(bytes.as_ref().map_or(0, |bytes| bytes.len()))?;
        Ok(bytes.map(|bytes| codec::decode(&bytes)).transpose().map_err(StorageError::from)?)
    }

    fn write(&self, state: &mut Transaction<'_>, budget: &mut Budget, name: &str) -> Result<(), Stop> {
        let bytes = codec::encode(self);
        budget.write(bytes.len())?;
        state.put(Self::key(name), bytes);
        Ok(())
    }

    /// The names of the records that are `wanted`, in order.
    fn names(state: &dyn State, budget: &mut Budget, wanted: impl Fn(&Self) -> bool) -> Result<Vec<String>, Stop> {
        let mut names = Vec::new();
        scan(state, &[AUTH, Self::TABLE], &[AUTH, Self::TABLE + 1], |key, bytes| -> Result<bool, Stop> {
            budget.read(bytes.len())?;
            if wanted(&codec::decode(&bytes).map_err(StorageError::from)?) {
                names.push(String::from_utf8_lossy(key.get(2..).unwrap_or_default()).into_owned());
            }
            Ok(true)
        })?;
        Ok(names)
    }
}

impl Named for User {
    const TABLE: u8 = 1;
}

impl Named for Role {
    const TABLE: u8 = 2;
}
