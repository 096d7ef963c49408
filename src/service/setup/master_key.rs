//! The master key, under which every other secret is sealed.

use std::path::Path;

use secrecy::{ExposeSecret, SecretSlice};

use crate::pki::seal::SealingKey;
use crate::pki::{random, text};
use crate::service::{Error, Result};
use crate::store::{Store, files};

/// The event chain has a key of its own, so that it survives a change of master key. Being sealed,
/// it also proves that the master key is the right one.
const CHAIN_KEY: &str = "event chain";
const CHAIN_KEY_PLACE: &str = "secret:event chain";

/// The master key and the event chain's key. An empty database gets new ones.
pub async fn unlock(store: &Store, path: &Path) -> Result<(SealingKey, SecretSlice<u8>)> {
    let sealed = store.read().secret(CHAIN_KEY).await?;
    if sealed.is_none() && !path.exists() {
        files::create_private(
            path,
            format!("{}\n", hex::encode(random::bytes::<32>())).as_bytes(),
        )?;
    }
    let master_key = read(path)?;
    let sealed = match sealed {
        Some(sealed) => sealed,
        None => create_chain_key(store, &master_key).await?,
    };
    let chain_key = master_key.open(CHAIN_KEY_PLACE, &sealed).ok_or_else(|| {
        Error::Conflict(format!("{} is not the master key of this database", path.display()))
    })?;
    Ok((master_key, chain_key))
}

fn read(path: &Path) -> Result<SealingKey> {
    let problem = |what: &str| Error::Conflict(format!("the master key {} {what}", path.display()));
    let file = files::read(path)?.map(SecretSlice::from);
    let file =
        file.ok_or_else(|| problem("is missing, and the database cannot be opened without it"))?;
    let mut key = [0; 32];
    hex::decode_to_slice(text::decode(file.expose_secret()).trim(), &mut key)
        .map_err(|_| problem("is not 64 hex digits"))?;
    Ok(SealingKey::new(key))
}

async fn create_chain_key(store: &Store, master_key: &SealingKey) -> Result<Vec<u8>> {
    let mut transaction = store.write().await?;
    // Another node's first start may have got here first.
    let sealed = match transaction.secret(CHAIN_KEY).await? {
        Some(theirs) => theirs,
        None => master_key.seal(CHAIN_KEY_PLACE, &random::bytes::<32>())?,
    };
    transaction.put_secret(CHAIN_KEY, &sealed).await?;
    transaction.commit_unrecorded().await?;
    Ok(sealed)
}
