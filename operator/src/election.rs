//! Leader election, so that one operator acts at a time.

use std::future::pending;
use std::time::Duration;

use anyhow::{Context, Error, Result, anyhow};
use kube_lease_manager::{LeaseManager, LeaseManagerBuilder};
use tokio::sync::watch;
use tokio::task::JoinHandle;

const LEASE_SECONDS: u64 = 30;
const RENEW_BEFORE_SECONDS: u64 = 20;

type LeaseTask = JoinHandle<kube_lease_manager::Result<LeaseManager>>;

/// A campaign for a Lease. Without a Lease it is won at once, and never lost.
pub struct Election(Option<(watch::Receiver<bool>, LeaseTask)>);

impl Election {
    /// Starts to campaign for `lease` in the client's namespace.
    pub async fn start(client: &kube::Client, lease: Option<String>, identity: Option<String>) -> Result<Self> {
        let Some(lease) = lease else { return Ok(Self(None)) };
        let mut builder = LeaseManagerBuilder::new(client.clone(), &lease)
            .with_namespace(client.default_namespace())
            .with_duration(LEASE_SECONDS)
            .with_grace(RENEW_BEFORE_SECONDS);
        if let Some(identity) = identity {
            builder = builder.with_identity(identity);
        }
        let manager = builder.build().await.with_context(|| format!("cannot use the Lease {lease}"))?;
        Ok(Self(Some(manager.watch().await)))
    }

    /// Returns once this operator leads.
    pub async fn won(&mut self) -> Result<()> {
        if let Some((leading, _)) = &mut self.0 {
            leading.wait_for(|leading| *leading).await.context("the election stopped")?;
        }
        Ok(())
    }

    /// Returns once this operator no longer leads.
    pub async fn lost(&mut self) -> Error {
        let Some((leading, _)) = &mut self.0 else { return pending().await };
        let _lost_or_stopped = leading.wait_for(|leading| !leading).await;
        anyhow!("another operator took the Lease")
    }

    /// Gives the Lease up, so that a successor need not wait for it to expire.
    pub async fn resign(self) {
        if let Some((leading, campaign)) = self.0 {
            drop(leading);
            let _expires_anyway = tokio::time::timeout(Duration::from_secs(5), campaign).await;
        }
    }
}
