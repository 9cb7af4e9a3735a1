//! `hamava approve`. It uses no network.

use std::io::{self, BufRead, Read, Write};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use hamava_client::admin::approval;
use hamava_net::keys;
use hamava_protocol::authority::{Action, Approval, Proposal};

use super::join;
use crate::output::{self, printable};
use crate::parse;

const MAX_ANSWER_BYTES: u64 = 64;

#[derive(Debug, clap::Args)]
pub(crate) struct Approve {
    /// The request, as `hamava request` wrote it or another signer left it
    file: PathBuf,
    /// The secret key to sign with [default: only show the request]
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// For how long the approval holds; the first signer decides
    #[arg(long, value_name = "DURATION", default_value = "24h", value_parser = life, requires = "key_file")]
    valid_for: Duration,
    /// Sign without asking
    #[arg(long, short, requires = "key_file")]
    yes: bool,
}

fn life(text: &str) -> Result<Duration, String> {
    Some(parse::duration(text)?).filter(|life| life.as_secs() > 0).ok_or_else(|| "expected at least 1s".into())
}

impl Approve {
    pub(crate) fn run(self) -> Result<()> {
        let mut request = super::read(&self.file)?;
        let key = self.key_file.as_ref().map(keys::read_secret).transpose()?;
        // A closed pipe counts as success, which this must not be while nothing is signed.
        let shown = output::line(describe(&request, self.valid_for));
        ensure!(shown.is_ok() || key.is_none(), "the request could not be shown, so nothing was signed");
        check_expiry(&request)?;
        let Some(key) = key else { return Ok(shown?) };
        let signer = key.public();
        if request.signatures.contains_key(&signer) {
            return Ok(output::line(format_args!("The key {signer} has signed already."))?);
        }
        ensure!(
            self.yes || confirm(&format!("Sign with the key {signer}?"))?,
            "nothing was signed; --yes does not ask"
        );
        check_expiry(&request)?;
        approval::sign(&mut request, &key, self.valid_for);
        request.check_signatures()?;
        super::write(&self.file, &request)?;
        let expires = output::time(request.proposal.expires);
        Ok(output::line(format_args!("Signed with the key {signer}. The approval expires at {expires}."))?)
    }
}

fn check_expiry(request: &Approval) -> Result<()> {
    let (expires, now) = (request.proposal.expires, approval::now());
    ensure!(
        request.signatures.is_empty() || now < expires,
        "the approval has expired: it held until {}, and this machine's clock says {}; request a new one",
        output::time(expires),
        output::time(now)
    );
    Ok(())
}

fn confirm(question: &str) -> Result<bool> {
    let _ = write!(io::stderr(), "{question} [y/N] ");
    let mut answer = String::new();
    io::stdin().lock().take(MAX_ANSWER_BYTES).read_line(&mut answer).context("cannot read the answer")?;
    Ok(matches!(answer.trim().to_lowercase().as_str(), "y" | "yes"))
}

fn describe(Approval { proposal, signatures }: &Approval, life: Duration) -> String {
    let Proposal { network, name, generation, expires, action, .. } = proposal;
    let (expires, signers) = if signatures.is_empty() {
        (format!("{} after the first signature", humantime::format_duration(life)), "nobody yet".into())
    } else {
        (output::time(*expires).to_string(), join(signatures.keys()))
    };
    let mut lines = vec![
        format!("Network:   {} ({network})", name.escape_default()),
        format!("Root:      generation {generation}"),
        format!("Action:    {}", printable(approval::describe(action).as_bytes())),
        format!("Expires:   {expires}"),
        format!("Signed by: {signers}"),
    ];
    if let Action::Rotate(next) = action {
        let missing = join(next.keys.iter().filter(|key| !signatures.contains_key(key)));
        lines.extend((!missing.is_empty()).then(|| format!("These new keys have yet to sign: {missing}")));
    }
    lines.join("\n")
}
