//! Keys other than the authority's, and approvals of the root.

use hamava_client::{Client, Config};
use hamava_net::keys;
use hamava_protocol::SecretKey;

use super::{Machines, Ran, TIMEOUT, block_on};

/// The key files of the root that [`Machines::rotate_root`] makes. Any two of them approve.
pub const ROOT: [&str; 3] = ["root-1.key", "root-2.key", "root-3.key"];

impl Machines {
    /// Makes a key file, and returns its public key.
    #[track_caller]
    pub fn keygen(&self, key_file: &str) -> String {
        self.run(&["keygen", key_file]).ok().trim().into()
    }

    #[track_caller]
    pub fn secret(&self, key_file: &str) -> SecretKey {
        keys::read_secret(self.file(key_file)).unwrap()
    }

    /// A new client of `cluster`, which knows only the network's first key and its own.
    #[track_caller]
    pub fn client_as(&self, cluster: &str, key_file: &str) -> Client {
        let config = Config::new(self.seeds(cluster), self.authority().public(), self.secret(key_file));
        block_on(Client::connect(Config { timeout: TIMEOUT / 2, ..config })).unwrap()
    }

    /// Like [`Machines::run_at`], with another key.
    pub fn run_as(&self, cluster: &str, key_file: &str, args: &[&str]) -> Ran {
        self.run_at(cluster, &[args, &["--key-file", key_file]].concat())
    }

    /// Requests `what` with the first of `signers`, has them all sign, and returns the name of the approval's file.
    #[track_caller]
    pub fn sign(&self, cluster: &str, what: &[&str], signers: &[&str]) -> String {
        let file = (0..).map(|number| format!("{number}.approval")).find(|file| !self.file(file).exists()).unwrap();
        self.run_as(cluster, signers[0], &[&["request", "--out", &file], what].concat()).ok();
        for signer in signers {
            self.run(&["approve", &file, "--key-file", signer, "--yes"]).ok();
        }
        file
    }

    /// Has two keys of [`ROOT`] approve `what`, delivers that, and returns the name of the approval's file.
    #[track_caller]
    pub fn approve(&self, cluster: &str, what: &[&str]) -> String {
        let file = self.sign(cluster, what, &ROOT[..2]);
        self.run_as(cluster, ROOT[0], &["deliver", &file]).ok();
        file
    }

    /// Replaces the first key by [`ROOT`], and returns the name of the approval's file.
    #[track_caller]
    pub fn rotate_root(&self, cluster: &str) -> String {
        let [a, b, c] = ROOT.map(|key_file| self.keygen(key_file));
        let signers = [&["authority.key"], &ROOT[..]].concat();
        let file = self.sign(cluster, &["rotate", "--threshold", "2", &a, &b, &c], &signers);
        self.run_as(cluster, ROOT[0], &["deliver", &file]).ok();
        file
    }
}
