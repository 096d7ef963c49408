//! Connections that the server makes to others.

pub mod outbound;
pub mod webhook;

use serde_json::Value;

const MAX_ANSWER_BYTES: usize = 256 * 1024;

/// Says what went wrong in words for an administrator, and never includes a secret.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

pub type Result<T> = std::result::Result<T, Error>;

/// Uses no proxy and follows no redirect, so a request goes only where it was meant to.
pub fn client() -> reqwest::ClientBuilder {
    reqwest::Client::builder()
        .no_proxy()
        .redirect(reqwest::redirect::Policy::none())
        .user_agent(concat!("Chancery/", env!("CARGO_PKG_VERSION")))
}

/// Sends a request, and reads the JSON of a successful answer.
pub async fn json(request: reqwest::RequestBuilder) -> Result<Value> {
    let mut response = request.send().await?;
    if !response.status().is_success() {
        return Err(Error(format!("it answered {}", response.status())));
    }
    let mut answer = Vec::new();
    while let Some(chunk) = response.chunk().await? {
        answer.extend_from_slice(&chunk);
        if answer.len() > MAX_ANSWER_BYTES {
            return Err(Error("its answer is larger than 256 KiB".into()));
        }
    }
    serde_json::from_slice(&answer).map_err(|_| Error("its answer is not JSON".into()))
}

impl From<reqwest::Error> for Error {
    /// The innermost cause is the one that says something: "connection refused".
    fn from(error: reqwest::Error) -> Self {
        let error = error.without_url();
        let causes =
            std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source());
        Self(causes.last().map(ToString::to_string).unwrap_or_default())
    }
}
