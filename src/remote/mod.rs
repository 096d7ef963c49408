//! Connections that the server makes to others.

pub mod outbound;
pub mod webhook;

/// Says what went wrong in words for an administrator, and never includes a secret.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

pub type Result<T> = std::result::Result<T, Error>;

/// The innermost cause is the one that says something: "connection refused", not "request failed".
fn root_cause(error: &dyn std::error::Error) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}
