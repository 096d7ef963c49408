//! Decoding files for a user. Nothing of them is stored, logged or put in an event.

use secrecy::{ExposeSecret, SecretSlice, SecretString};

use super::{Actor, Error, Result, Service};
use crate::pki::inspect::{self, Report};

impl Service {
    pub async fn inspect(
        &self,
        actor: &Actor,
        file: &[u8],
        password: SecretString,
        convert: bool,
    ) -> Result<Report> {
        actor.reads()?;
        let (file, now) = (SecretSlice::from(file.to_vec()), self.now());
        let read = move || inspect::inspect(&[file.expose_secret()], &password, convert, now);
        self.file_readers
            .turn()
            .await?
            .run(read)
            .await?
            .map_err(|error| Error::field("data", error))
    }
}
