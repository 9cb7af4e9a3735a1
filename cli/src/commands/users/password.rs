//! Reads a password. None is taken from an argument, since other processes and the shell's history can see those.

use std::io::{self, IsTerminal, Read};

use anyhow::{Context, Result, ensure};
use console::Term;
use hamava_kv::auth::PasswordHash;

/// Far more than a hash can take, so that the hash's own limit is the one that is reported.
const MAX_INPUT_BYTES: u64 = 4096;

/// Asks twice on a terminal, or else reads standard input.
pub(super) fn read_hash() -> Result<PasswordHash> {
    let password = if io::stdin().is_terminal() { prompt()? } else { read_line(io::stdin())? };
    ensure!(!password.is_empty(), "the password is empty; type it at the prompt, or give it on standard input");
    hamava_gateway::hash_password(&password)
}

fn prompt() -> Result<String> {
    let terminal = Term::stderr();
    ensure!(terminal.is_term(), "cannot ask for the password while standard error is redirected");
    let ask = |question| terminal.write_str(question).and_then(|()| terminal.read_secure_line());
    let password = ask("Password: ").context("cannot read the password")?;
    ensure!(password == ask("Password again: ").context("cannot read the password")?, "the passwords differ");
    Ok(password)
}

fn read_line(input: impl Read) -> Result<String> {
    let mut bytes = Vec::new();
    input.take(MAX_INPUT_BYTES).read_to_end(&mut bytes).context("cannot read the password")?;
    let text = hamava_net::text::decode(&bytes).context("cannot read the password")?;
    let line = text.strip_suffix('\n').unwrap_or(&text);
    ensure!(!line.contains('\n'), "expected a password of one line on standard input");
    Ok(line.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_end_of_the_line_is_dropped() {
        for input in [" pass word ", " pass word \n", "\u{feff} pass word \r\n"] {
            assert_eq!(read_line(input.as_bytes()).unwrap(), " pass word ");
        }
        assert!(read_line(&b"one\ntwo\n"[..]).is_err() && read_line(&b"a\xff"[..]).is_err());
    }
}
