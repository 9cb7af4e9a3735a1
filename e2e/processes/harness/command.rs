//! Running `hamava` to its end.

use std::ffi::{OsStr, OsString};
use std::io::{Read, Seek, Write};
use std::process::Command;

use super::eventually;

/// The binary under test: the one that Cargo built, or the one that `HAMAVA_BIN` names.
pub(super) fn binary() -> OsString {
    std::env::var_os("HAMAVA_BIN").unwrap_or(env!("CARGO_BIN_EXE_hamava").into())
}

/// `hamava` with `args`, and none of the settings that the user's shell has exported.
pub fn command(args: &[&str]) -> Command {
    command_of(&binary(), args)
}

/// [`command`] with another build of `hamava`.
pub(super) fn command_of(binary: &OsStr, args: &[&str]) -> Command {
    let mut command = Command::new(binary);
    for (name, _) in std::env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("HAMAVA_")) {
        command.env_remove(name);
    }
    command.args(args);
    command
}

/// A command that has ended.
#[derive(Debug)]
pub struct Ran {
    pub line: String,
    pub code: Option<i32>,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

impl Ran {
    /// Runs `command` with `input` on its standard input.
    pub fn of(command: &mut Command, input: &[u8]) -> Self {
        /// Ends a command that the test has given up on.
        struct Reaper(std::process::Child);
        impl Drop for Reaper {
            fn drop(&mut self) {
                let _ = self.0.kill().and_then(|()| self.0.wait());
            }
        }

        let [mut stdin, stdout, stderr] = [(); 3].map(|()| tempfile::tempfile().unwrap());
        stdin.write_all(input).and_then(|()| stdin.rewind()).unwrap();
        command.stdin(stdin).stdout(stdout.try_clone().unwrap()).stderr(stderr.try_clone().unwrap());
        let line = format!("{command:?}");
        let mut child = Reaper(command.spawn().unwrap_or_else(|error| panic!("cannot run {line}: {error}")));
        let status = eventually(&format!("{line} ends"), || child.0.try_wait().unwrap().ok_or("it runs"));
        let [stdout, stderr] = [stdout, stderr].map(|mut file| {
            let mut bytes = Vec::new();
            file.rewind().and_then(|()| file.read_to_end(&mut bytes)).unwrap();
            bytes
        });
        Self { line, code: status.code(), stdout, stderr: String::from_utf8_lossy(&stderr).into() }
    }

    /// Checks that it succeeded, and returns what it printed.
    #[track_caller]
    pub fn ok(self) -> String {
        let stdout = String::from_utf8_lossy(&self.stdout);
        assert_eq!(self.code, Some(0), "{} failed:\n{stdout}{}", self.line, self.stderr);
        stdout.into()
    }

    /// Checks that it succeeded, and returns the JSON that it printed.
    #[track_caller]
    pub fn json(self) -> serde_json::Value {
        serde_json::from_str(&self.ok()).unwrap()
    }

    /// Checks that it failed without a panic, and that its message has all of `words`.
    #[track_caller]
    pub fn fails_with(self, words: &[&str]) {
        assert!(matches!(self.code, Some(1..=4)), "{} ended with {:?}:\n{}", self.line, self.code, self.stderr);
        for word in words {
            assert!(self.stderr.contains(word), "{} does not say {word:?}:\n{}", self.line, self.stderr);
        }
    }
}
