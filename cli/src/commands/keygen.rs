//! `hamava keygen`.

use std::io::ErrorKind;
use std::path::PathBuf;

use anyhow::{Result, bail};
use hamava_net::keys;

use crate::output;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// Where to write the secret key; an existing file is never replaced
    file: PathBuf,
    /// Make no key, and print the public half of the one in FILE
    #[arg(long)]
    show: bool,
}

pub(crate) fn run(args: Args) -> Result<()> {
    if args.show {
        return Ok(output::line(keys::read_secret(&args.file)?.public())?);
    }
    let key = keys::generate();
    match keys::write_secret(&args.file, &key) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            bail!("{} exists and was left alone; --show prints its public key", args.file.display())
        }
        written => written?,
    }
    Ok(output::line(key.public())?)
}
