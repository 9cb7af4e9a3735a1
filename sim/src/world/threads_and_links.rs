//! What a replica's host does beside passing messages: it runs the node's tasks, and notices closed links.

use std::time::Duration;

use super::{SimEvent, World};
use crate::application::{Journal, Numbered};
use crate::{HostId, Violation};

impl World {
    /// Runs the tasks that a node has ready. Each result reaches the node a little later.
    pub(super) fn start_tasks(&mut self, id: HostId) -> Result<(), Violation> {
        let tasks: Vec<_> = self.hosts[id.0].node.iter_mut().flat_map(|node| node.take_tasks()).collect();
        for task in tasks {
            self.counters.count("tasks");
            match task.run(&Numbered::new(Journal::default())) {
                Ok(result) => self.hosts[id.0].results.push(result),
                Err(error) => return self.disk_failed(id, &error),
            }
            let delay = Duration::from_micros(self.rng.pick(&[50, 50, 500, 10_000]));
            self.event_queue.add(self.now() + delay, SimEvent::TaskDone(id));
        }
        Ok(())
    }

    pub(super) fn finish_task(&mut self, id: HostId) -> Result<(), Violation> {
        let (now, host) = (self.event_queue.now(), &mut self.hosts[id.0]);
        let Some(node) = host.node.as_mut().filter(|_| !host.results.is_empty()) else { return Ok(()) };
        node.finish_task(host.clock.read(now), host.results.swap_remove(self.rng.below(host.results.len())));
        self.after_input(id, Ok(()))
    }

    /// Each member that has a link to `id` sees it close, once what was on its way has arrived.
    pub(super) fn close_links(&mut self, id: HostId) {
        for peer in self.hosts_in(self.host(id).cluster) {
            if self.host(peer).links & id.bit() != 0 {
                self.event_queue.add(self.now() + Duration::from_millis(8), SimEvent::LinkClosed(id, peer));
            }
        }
    }

    pub(super) fn on_link_closed(&mut self, from: HostId, to: HostId) {
        let key = self.host(from).key();
        self.hosts[to.0].node.iter_mut().for_each(|node| node.handle_lost_link(key));
    }
}
