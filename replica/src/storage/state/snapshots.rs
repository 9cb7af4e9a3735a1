//! Which snapshots of the tables are open, and so which old files must stay.
//!
//! fjall counts them too, but looks at its count only after a flush, so an idle store would never delete a file.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use fjall::{Database, SeqNo, Snapshot};

/// Every snapshot of a database must come from here, or its files may be deleted while it is open.
#[derive(Default)]
pub(super) struct Snapshots(Mutex<VecDeque<Weak<Snapshot>>>);

impl Snapshots {
    /// A snapshot as of now. All that are opened between two changes of the tables are one.
    pub fn open(&self, database: &Database) -> Arc<Snapshot> {
        let mut open = self.lock();
        let newest = open.back().and_then(Weak::upgrade);
        newest.filter(|newest| newest.seqno() == database.visible_seqno()).unwrap_or_else(|| {
            let snapshot = Arc::new(database.snapshot());
            open.retain(|snapshot| snapshot.strong_count() > 0);
            open.push_back(Arc::downgrade(&snapshot));
            snapshot
        })
    }

    /// No snapshot that is open, or will be, is older than this.
    pub fn oldest(&self, database: &Database) -> SeqNo {
        let open = self.lock();
        open.iter().find_map(Weak::upgrade).map_or_else(|| database.visible_seqno(), |oldest| oldest.seqno())
    }

    fn lock(&self) -> MutexGuard<'_, VecDeque<Weak<Snapshot>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
