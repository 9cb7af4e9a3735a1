//! Prometheus metrics. A request costs a few atomic additions.

use std::time::Instant;

use prometheus::core::Collector;
use prometheus::proto::LabelPair;
use prometheus::{
    Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge, Opts, Registry, Result, TextEncoder,
    exponential_buckets,
};

use crate::error::Failure;
use crate::gateway::Gateway;
use crate::limits::Resource;
use crate::server::Api;

/// The `operation` label.
#[derive(Clone, Copy, Debug)]
pub enum Operation {
    Get,
    List,
    Put,
    Delete,
    Txn,
    Watch,
    Lease,
    Other,
}

const OPERATIONS: [&str; 8] = ["get", "list", "put", "delete", "txn", "watch", "lease", "other"];
const APIS: [&str; 2] = ["http", "etcd"];
/// These series start at zero, so that a query sees the first failure as an increase.
const OUTAGES: [&str; 3] = ["overloaded", "unavailable", "unknown"];

pub struct Metrics {
    registry: Registry,
    /// By API, then by operation.
    requests: Vec<(IntCounter, Histogram)>,
    errors: IntCounterVec,
    pub watch_events: IntCounter,
    pub slow_readers: IntCounter,
    pub refused_connections: IntCounter,
    held: [(&'static [Resource], IntGauge); 3],
    ready: IntGauge,
    quorum: IntGauge,
}

fn register<C: Collector + Clone + 'static>(registry: &Registry, collector: Result<C>) -> Result<C> {
    collector.and_then(|collector| registry.register(Box::new(collector.clone())).map(|()| collector))
}

impl Metrics {
    pub fn new() -> Result<Self> {
        let registry = Registry::new();
        #[cfg(target_os = "linux")]
        registry.register(Box::new(prometheus::process_collector::ProcessCollector::for_self()))?;
        let opts = |name: &str, help: &str| Opts::new(name, help).namespace("hamava_gateway");
        let gauge = |name, help| register(&registry, IntGauge::with_opts(opts(name, help)));
        let counter = |name, help| register(&registry, IntCounter::with_opts(opts(name, help)));

        let total = opts("requests_total", "Requests answered, failed ones included.");
        let total = register(&registry, IntCounterVec::new(total, &["api", "operation"]))?;
        let seconds = HistogramOpts::from(opts("request_duration_seconds", "Time from a request to its answer."));
        let seconds = seconds.buckets(exponential_buckets(0.0005, 2.0, 16)?);
        let seconds = register(&registry, HistogramVec::new(seconds, &["api", "operation"]))?;
        let errors = opts("errors_total", "Requests that failed. A missing key or a lost comparison is no failure.");
        let errors = register(&registry, IntCounterVec::new(errors, &["api", "operation", "reason"]))?;
        let mut requests = Vec::new();
        for api in APIS {
            for operation in OPERATIONS {
                let labels = [api, operation];
                requests.push((total.with_label_values(&labels), seconds.with_label_values(&labels)));
                OUTAGES.iter().for_each(|reason| errors.with_label_values(&[api, operation, reason]).reset());
            }
        }
        Ok(Self {
            requests,
            errors,
            watch_events: counter("watch_events_total", "Changes handed to watchers.")?,
            slow_readers: counter("slow_readers_total", "Answers dropped and connections closed for reading slowly.")?,
            refused_connections: counter("refused_connections_total", "Connections that arrived over a limit.")?,
            held: [
                (&[Resource::Connections], gauge("connections", "Open connections.")?),
                (&[Resource::Watchers], gauge("watchers", "Open watches.")?),
                (
                    &[Resource::Requests, Resource::Unsent, Resource::InTransit],
                    gauge("queued_bytes", "Bytes of requests and answers under way.")?,
                ),
            ],
            ready: gauge("ready", "1 while the gateway reaches a quorum of its cluster and is not shutting down.")?,
            quorum: gauge("quorum", "1 while the gateway hears from an up-to-date quorum of its cluster.")?,
            registry,
        })
    }

    pub fn record(&self, api: Api, operation: Operation, began: Instant, failure: Option<&Failure>) {
        let (total, seconds) = &self.requests[api as usize * OPERATIONS.len() + operation as usize];
        total.inc();
        seconds.observe(began.elapsed().as_secs_f64());
        if let Some(failure) = failure {
            self.failed(api, operation, failure);
        }
    }

    pub fn failed(&self, api: Api, operation: Operation, failure: &Failure) {
        if let (_, reason) = failure.classify()
            && !matches!(reason, "not_found" | "precondition_failed")
        {
            self.errors.with_label_values(&[APIS[api as usize], OPERATIONS[operation as usize], reason]).inc();
        }
    }

    pub fn render(&self, gateway: &Gateway) -> String {
        for (resources, gauge) in &self.held {
            gauge.set(resources.iter().map(|resource| gateway.callers.holding(*resource) as i64).sum());
        }
        self.ready.set(gateway.readiness().is_ok().into());
        self.quorum.set(gateway.has_quorum().into());
        let mut families = self.registry.gather();
        if let Ok(client) = gateway.client() {
            // The same labels as the replicas', so that a query can group them however they were discovered.
            let network = label("network", format!("{}-{:.8}", client.network_name(), client.network().to_string()));
            let labels = [network, label("cluster_name", client.membership().name.clone())];
            for series in families.iter_mut().flat_map(|family| family.mut_metric()) {
                let own = series.take_label();
                series.set_label([own.as_slice(), &labels].concat());
            }
        }
        TextEncoder::new().encode_to_string(&families).unwrap_or_default()
    }
}

fn label(name: &str, value: String) -> LabelPair {
    let mut pair = LabelPair::default();
    pair.set_name(name.into());
    pair.set_value(value);
    pair
}
