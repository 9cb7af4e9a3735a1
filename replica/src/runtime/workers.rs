//! The threads that run the node's tasks, so that the thread that votes does not wait for a read of the disk.

use std::thread::JoinHandle;

use hamava_kv::KvApplication;
use hamava_protocol::Task;
use hamava_protocol::storage::StorageError;

use super::inbox::{Inbox, Input};

/// The threads mostly wait for the disk, so their number does not follow that of the cores.
const THREADS: usize = 8;

/// The node bounds its open tasks, and so this queue. Dropping the workers waits for those tasks, since they keep the
/// store's files open.
pub(super) struct Workers {
    queue: Option<flume::Sender<Task>>,
    threads: Vec<JoinHandle<()>>,
}

impl Workers {
    pub fn start(inbox: &Inbox) -> Result<Self, StorageError> {
        let (queue, tasks) = flume::unbounded::<Task>();
        let spawn = |_| {
            let (tasks, inbox) = (tasks.clone(), inbox.clone());
            let work = move || tasks.iter().for_each(|task| inbox.send(run(task)));
            std::thread::Builder::new().name("worker".into()).spawn(work)
        };
        let threads = (0..THREADS).map(spawn).collect::<Result<_, _>>();
        let threads = threads.map_err(|error| StorageError::Io(format!("cannot start a thread for reads: {error}")))?;
        Ok(Self { queue: Some(queue), threads })
    }

    pub fn submit(&self, task: Task) {
        // The threads end only when the queue is dropped.
        if let Some(queue) = &self.queue {
            drop(queue.send(task));
        }
    }
}

/// A task that panics stops the replica, as it would on the node's thread.
fn run(task: Task) -> Input {
    let result = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| task.run(&KvApplication::default())));
    Input::TaskDone(result.unwrap_or_else(|_| Err(StorageError::Io("a read panicked".into()))))
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.queue = None;
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}
