//! The simulated application: a few registers, and a journal that numbers every write.
//!
//! The journal is the network's total order, so a duplicate, a lost write or a stale read shows against it.

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;
use hamava_protocol::codec::{decode, encode};
use hamava_protocol::storage::{State, StorageError, Transaction};
use hamava_protocol::{Application, Time, Witness};

/// How many registers there are.
pub(crate) const REGISTERS: u8 = 3;
/// A further register that every write sets.
pub(crate) const LATEST: u8 = REGISTERS;

const JOURNAL: u8 = 0x10;
/// Holds the last notice, so that notices bear on the state digest.
const NOTICE: u8 = 0x20;
const NOTICE_EVERY: u64 = 16;

/// Sets a register to an id that no other operation has.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub(crate) struct Put {
    pub id: u64,
    pub register: u8,
    pub padding: Bytes,
}

/// An executed [`Put`]: its result, its entry in the journal, and the register's content. Revision 0 is "never set".
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct Cell {
    pub revision: u64,
    pub id: u64,
    pub register: u8,
}

#[derive(Default)]
pub(crate) struct Registers {
    /// The revision that this replica has yet to send a notice of.
    unnoticed: Option<u64>,
}

fn read(state: &dyn State, register: &[u8]) -> Result<Cell, StorageError> {
    Ok(state.get(register)?.map(|bytes| decode(&bytes)).transpose()?.unwrap_or_default())
}

/// Every write that `state` has executed, in order.
pub(crate) fn journal(state: &dyn State) -> Vec<Cell> {
    let mut cells = Vec::new();
    let scanned = state.scan(&[JOURNAL], &[JOURNAL + 1], &mut |_, value| {
        cells.push(decode(&value).unwrap_or_default());
        true
    });
    scanned.expect("a frozen state in memory does not fail");
    cells
}

impl Application for Registers {
    fn load(&mut self, _state: &dyn State) -> Result<(), StorageError> {
        Ok(())
    }

    fn execute(
        &mut self,
        state: &mut Transaction<'_>,
        operations: &[Bytes],
        _by_authority: bool,
    ) -> Result<Vec<Bytes>, StorageError> {
        let mut results = Vec::new();
        for operation in operations {
            let Ok(Put { id, register, .. }) = decode(operation) else {
                results.push(Bytes::new());
                continue;
            };
            let revision = read(state, &[LATEST])?.revision + 1;
            let cell = Bytes::from(encode(&Cell { revision, id, register }));
            state.put(vec![register], cell.clone());
            state.put(vec![LATEST], cell.clone());
            state.put([&[JOURNAL][..], &revision.to_be_bytes()].concat(), cell.clone());
            results.push(cell);
            self.unnoticed = self.unnoticed.or((revision % NOTICE_EVERY == 0).then_some(revision));
        }
        Ok(results)
    }

    fn notice(&mut self, state: &mut Transaction<'_>, from: Witness, notice: &[u8]) -> Result<(), StorageError> {
        state.put(vec![NOTICE], encode(&(from.key, from.epoch, from.needed, notice)));
        Ok(())
    }

    fn tick(&mut self, _now: Time, _stalled: bool) -> Option<Bytes> {
        self.unnoticed.take().map(|revision| encode(&revision).into())
    }

    fn query(&self, state: &dyn State, queries: &[Bytes]) -> Result<Vec<Bytes>, StorageError> {
        queries.iter().map(|register| Ok(encode(&read(state, register)?).into())).collect()
    }
}
