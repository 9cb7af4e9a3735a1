//! `hamava dev`: a whole network on loopback, with one process for each replica and gateway.

mod child;
mod control;
mod cuts;
mod data_dir;
mod endpoints;
mod plan;
mod ports;
mod scale;
mod spec;
mod supervisor;

use std::fs::{DirBuilder, File};
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use hamava_protocol::limits::MAX_WINDOW;
use hamava_protocol::{Engine, Genesis};

use control::ControlRequest;
pub(crate) use cuts::follow_cuts;
pub(crate) use data_dir::DataDir;
pub use endpoints::{ClusterEndpoints, Endpoints, ReplicaEndpoints};
use plan::Plan;
use spec::{Clusters, Tuning};
use supervisor::Supervisor;

use crate::commands::survive;
use crate::output::{self, Table};
use crate::wait::WaitArgs;
use crate::{parse, shutdown};

const DEFAULT_BASE_PORT: u16 = 7100;
/// How long the children of a `dev` that was killed get to notice it.
const ORPHAN_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Option<Command>,
    /// Where the network lives; the same directory resumes it
    #[arg(long, global = true, value_name = "DIR", default_value = DataDir::DEFAULT)]
    data_dir: PathBuf,
    /// The clusters and their sizes, each perhaps with its engine, as in eu=7:bftsmart [default: us=4,eu=4,asia=4]
    #[arg(long, value_name = "NAME=SIZE,...", value_parser = Clusters::parse)]
    clusters: Option<Clusters>,
    /// How clusters order their batches: hotstuff or bftsmart [default: hotstuff]
    #[arg(long, global = true, value_parser = parse::engine)]
    engine: Option<Engine>,
    /// How many rounds a cluster may run ahead; 1 is the paper's lock step [default: 8]
    #[arg(long, value_name = "ROUNDS", value_parser = clap::value_parser!(u64).range(1..=MAX_WINDOW))]
    window: Option<u64>,
    /// How many clusters may be lost while the others serve; 0 is the paper's protocol [default: 1, or as it was]
    #[arg(long, value_name = "N", value_parser = survive::count)]
    survive: Option<u8>,
    /// The first port, with a hundred for each cluster; 0 chooses free ones [default: 7100]
    #[arg(long, value_name = "N")]
    base_port: Option<u16>,
    #[command(flatten)]
    tuning: Tuning,
    /// Stop when standard input ends
    #[arg(long, hide = true)]
    exit_with_stdin: bool,
}

#[derive(Debug, clap::Subcommand)]
enum Command {
    /// Change a cluster's size while it serves; a new name adds a cluster, and 0 removes one
    Scale {
        /// The cluster's name
        #[arg(value_parser = spec::cluster_name)]
        cluster: String,
        /// How many replicas it is to have
        size: usize,
        #[command(flatten)]
        wait_args: WaitArgs,
    },
    /// Start replicas or gateways that died
    Start {
        /// Their names, such as eu-2 or eu-gateway
        #[arg(value_name = "NAME", required = true)]
        names: Vec<String>,
        #[command(flatten)]
        wait_args: WaitArgs,
    },
    /// Silently drop all traffic between two clusters, that of their gateways included
    Cut {
        /// One cluster's name
        a: String,
        /// The other's
        b: String,
    },
    /// End all cuts
    Mend,
}

impl Args {
    pub(crate) async fn run(mut self) -> Result<()> {
        let dir = DataDir::new(&self.data_dir);
        let request = match self.command.take() {
            None => return self.serve(dir).await,
            Some(Command::Start { names, wait_args }) => ControlRequest::Start { names, timeout: wait_args.wait },
            Some(Command::Cut { a, b }) => ControlRequest::Cut([a, b]),
            Some(Command::Mend) => ControlRequest::Mend,
            Some(Command::Scale { cluster, size, wait_args }) => {
                let engine = self.engine.map(|engine| parse::engine_name(engine).into());
                ControlRequest::Scale { cluster, size, engine, timeout: wait_args.wait }
            }
        };
        Ok(output::line(control::send(&dir, request).await?)?)
    }

    async fn serve(self, dir: DataDir) -> Result<()> {
        let shutdown = shutdown::requested(self.exit_with_stdin)?;
        let (plan, _lock) = self.prepare(&dir).await?;
        let supervisor = Arc::new(Supervisor::new(dir.clone(), plan, self.tuning)?);
        let running = async {
            supervisor.launch(self.survive).await?;
            let orders = control::listen(supervisor.clone()).await?;
            supervisor.publish()?;
            // Nobody may be reading, and the network serves all the same.
            let _ = output::line(banner(&dir, &supervisor.plan()));
            orders.await;
            Ok(())
        };
        let result: Result<()> = tokio::select! {
            result = running => result,
            () = shutdown => Ok(()),
        };
        let withdrawn = dir.unpublish();
        supervisor.stop_all().await;
        result.and(withdrawn)
    }

    /// Locks the directory and settles the plan. All that can be refused is tried before anything is written.
    async fn prepare(&self, dir: &DataDir) -> Result<(Plan, File)> {
        let directory = dir.path().display();
        let lock = dir.path().exists().then(|| dir.lock()).transpose()?;
        let plan = match lock.is_some().then(|| dir.read_plan()).transpose()?.flatten().filter(|plan| plan.founded) {
            Some(plan) => {
                plan.check_flags(self.clusters.as_ref(), self.engine, self.window, self.base_port)
                    .with_context(|| format!("the data directory {directory} belongs to another network"))?;
                plan
            }
            None => Plan::new(
                &self.clusters.clone().unwrap_or_default(),
                self.engine.unwrap_or(Engine::HotStuff),
                self.window.unwrap_or(Genesis::DEFAULT_WINDOW),
                self.base_port.unwrap_or(DEFAULT_BASE_PORT),
            )?,
        };
        let (began, was_killed) = (Instant::now(), dir.control().exists());
        while let Err(error) = ports::check_free(plan.ports()).and_then(|()| dir.check_replicas_unlocked()) {
            if !was_killed || began.elapsed() > ORPHAN_TIMEOUT {
                return Err(error);
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }

        let made = DirBuilder::new().recursive(true).mode(0o700).create(dir.path());
        made.with_context(|| format!("cannot make the data directory {directory}"))?;
        let lock = lock.map_or_else(|| dir.lock(), Ok)?;
        dir.unpublish()?;
        if !plan.founded {
            dir.write_plan(&plan)?;
            data_dir::remove_directory(&dir.replicas())?;
        }
        std::fs::create_dir_all(dir.logs()).with_context(|| dir.logs().display().to_string())?;
        Ok((plan, lock))
    }
}

fn banner(dir: &DataDir, plan: &Plan) -> String {
    let mut table = Table::new(["CLUSTER", "REPLICAS", "ENGINE", "HTTP", "ETCD"]);
    for cluster in &plan.clusters {
        let (size, engine) = (cluster.replicas.len().to_string(), parse::engine_name(cluster.engine).into());
        table.row([cluster.name.clone(), size, engine, cluster.gateway_url(), plan::loopback(cluster.etcd_port)]);
    }
    let (Some(first), Some(last)) = (plan.clusters.first(), plan.clusters.last()) else {
        return table.to_string();
    };
    // Under `cargo run`, the binary is not on the PATH.
    let program = std::env::args().next().unwrap_or_else(|| "hamava".into());
    let (here, there, flag) = (first.gateway_url(), last.gateway_url(), dir.flag());
    let (name, larger) = (&first.name, first.replicas.len() + 3);
    let (logs, prometheus) = (dir.logs(), dir.prometheus_config());
    format!(
        "Hamava is serving.\n\n{table}\nTry, in another terminal:\n  \
         curl -X PUT -d world {here}/v1/kv/hello\n  \
         curl {there}/v1/kv/hello\n  \
         {program} status{flag}\n  \
         {program} dev scale {name} {larger}{flag}\n  \
         {program} bench{flag}\n\n\
         Logs are in {}, and {} scrapes all processes.\n\
         Ctrl-C stops the network, and the same command resumes it.",
        logs.display(),
        prometheus.display(),
    )
}
