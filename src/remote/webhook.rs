//! Posting JSON to a URL that a user configured.

use std::time::Duration;

use ipnet::IpNet;
use secrecy::{ExposeSecret, SecretString};
use serde_json::Value;
use url::Url;

use super::{Error, Result, outbound, root_cause};

const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_ANSWER_BYTES: usize = 64 * 1024;

pub struct Webhook<'a> {
    pub url: &'a str,
    pub token: Option<SecretString>,
    pub allowed_networks: &'a [IpNet],
    /// Trusted beside the system's roots, in DER.
    pub roots: Vec<Vec<u8>>,
}

impl Webhook<'_> {
    /// The JSON of a successful answer. Redirects are not followed.
    pub async fn call(&self, body: &Value) -> Result<Value> {
        let late = Error(format!("there was no answer within {} s", TIMEOUT.as_secs()));
        tokio::time::timeout(TIMEOUT, self.exchange(body)).await.map_err(|_| late)?
    }

    async fn exchange(&self, body: &Value) -> Result<Value> {
        let failed = |error: reqwest::Error| Error(root_cause(&error.without_url()));
        let url = Url::parse(self.url).map_err(|error| Error(error.to_string()))?;
        let addresses = outbound::resolve(&url, self.allowed_networks).await?;
        let roots = self.roots.iter().filter_map(|root| reqwest::Certificate::from_der(root).ok());
        let client = reqwest::Client::builder()
            .no_proxy()
            .redirect(reqwest::redirect::Policy::none())
            .resolve_to_addrs(url.host_str().unwrap_or_default(), &addresses)
            .tls_certs_merge(roots)
            .user_agent(concat!("Chancery/", env!("CARGO_PKG_VERSION")));
        let mut request = client.build().map_err(failed)?.post(url).json(body);
        if let Some(token) = &self.token {
            request = request.bearer_auth(token.expose_secret());
        }
        let mut response = request.send().await.map_err(failed)?;
        if !response.status().is_success() {
            return Err(Error(format!("it answered {}", response.status())));
        }
        let mut answer = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(failed)? {
            answer.extend_from_slice(&chunk);
            if answer.len() > MAX_ANSWER_BYTES {
                return Err(Error("its answer is larger than 64 KiB".into()));
            }
        }
        serde_json::from_slice(&answer).map_err(|_| Error("its answer is not JSON".into()))
    }
}
