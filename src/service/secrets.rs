//! Named secrets, sealed under the master key.

use secrecy::SecretSlice;

use super::{Error, Result, Service};
use crate::store::{Db, Transaction};

impl Service {
    pub(super) async fn secret(&self, db: &mut Db, name: &str) -> Result<Option<SecretSlice<u8>>> {
        db.secret(name).await?.map(|sealed| self.unseal(&place(name), &sealed)).transpose()
    }

    pub(super) async fn put_secret(
        &self,
        transaction: &mut Transaction,
        name: &str,
        secret: &[u8],
    ) -> Result<()> {
        Ok(transaction.put_secret(name, &self.master_key.seal(&place(name), secret)?).await?)
    }

    pub(super) fn unseal(&self, place: &str, sealed: &[u8]) -> Result<SecretSlice<u8>> {
        self.master_key
            .open(place, sealed)
            .ok_or_else(|| Error::internal(format!("{place} does not open")))
    }
}

fn place(name: &str) -> String {
    format!("secret:{name}")
}
