//! What the network says of keys, and the statements that a gateway signs with its own. Not part of the stable API.

use hamava_protocol::authority::{ClientEntry, Powers, Rights, Root};
use hamava_protocol::wire::{AuthorityQuery, Query};
use hamava_protocol::{PublicKey, Signature};

use crate::admin::Admin;
use crate::{Client, Consistency, Error};

#[doc(hidden)]
impl Client {
    /// The public half of the client's own key.
    pub fn key(&self) -> PublicKey {
        self.session().identity.key()
    }

    /// The root, and what the client's own key may do. Any key may ask, in a network of any version.
    pub async fn powers(&self, consistency: Consistency) -> Result<Powers, Error> {
        if Admin::with_any_key(self.clone()).runs_version_2().await? {
            return self.look_up(Query::Authority(AuthorityQuery::Powers), consistency).await;
        }
        let (key, network) = (self.key(), self.session().network);
        let access: Option<_> = self.look_up(Query::Access, consistency).await?;
        let entry = |access| ClientEntry { key, name: String::new(), rights: Rights::plain(access), region: None };
        let is_authority = key == network.authority;
        Ok(Powers {
            root: Root::first(&network),
            is_authority,
            region: None,
            client: access.filter(|_| !is_authority).map(entry),
        })
    }

    /// The rights of any client key, or of the authority. The network has to run version 2.
    pub async fn rights_of(&self, key: PublicKey, consistency: Consistency) -> Result<Option<Rights>, Error> {
        if key == self.session().network.authority && self.powers(consistency).await?.root.generation == 0 {
            return Ok(Some(Rights::all()));
        }
        let entry: Option<ClientEntry> =
            self.look_up(Query::Authority(AuthorityQuery::Client(key)), consistency).await?;
        Ok(entry.map(|entry| entry.rights))
    }

    /// Signs the claims of a login token with the client's key. The signature holds in this network only.
    pub fn sign_token(&self, claims: &[u8]) -> Signature {
        self.session().network.sign_token(&self.config().key, claims)
    }

    /// Whether `issuer` has made `signature` by [`Client::sign_token`].
    pub fn verify_token(&self, issuer: PublicKey, claims: &[u8], signature: &Signature) -> bool {
        self.session().network.verify_token(issuer, claims, signature).is_ok()
    }
}
