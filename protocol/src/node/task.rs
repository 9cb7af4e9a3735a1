//! Work that only reads a frozen state, and that a host may therefore do on another thread.

use crate::execution::APPLICATION;
use crate::requests::ReadTask;
use crate::storage::{Scoped, StateView, StorageError};
use crate::sync::{ChunkResult, ChunkTask};
use crate::wire::ReadReply;
use crate::{Application, Bundle, Caller, Payload};

/// Work that may wait for the disk. See [`Node::share_work`](crate::Node::share_work).
pub struct Task(pub(crate) Work);

pub(crate) enum Work {
    Read(ReadTask),
    Chunk(ChunkTask),
    /// Bundles that are about to execute.
    Prefetch(StateView, Vec<Bundle>),
}

/// What a [`Task`] came to, for [`Node::finish_task`](crate::Node::finish_task).
pub struct TaskResult(pub(crate) Done);

pub(crate) enum Done {
    Read(Caller, ReadReply),
    Chunk(ChunkResult),
    Prefetch,
}

impl Task {
    /// Does the work. `application` can be any instance of the node's application, even one that was never loaded.
    pub fn run(self, application: &dyn Application) -> Result<TaskResult, StorageError> {
        Ok(TaskResult(match self.0 {
            Work::Read(read) => Done::Read(read.caller, read.run(application)?.0),
            Work::Chunk(chunk) => Done::Chunk(chunk.run()?),
            Work::Prefetch(state, bundles) => {
                let state = Scoped { scope: APPLICATION, inner: &*state };
                for bundle in bundles {
                    if let Ok(Payload::Operations(operations)) = bundle.payload() {
                        application.prefetch(&state, &operations)?;
                    }
                }
                Done::Prefetch
            }
        }))
    }
}
