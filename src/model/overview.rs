//! Counts, for the dashboard.

use serde::Serialize;
use utoipa::ToSchema;

use super::{Channel, Timestamp};

/// Of certificates, without the server's own.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub total: i64,
    pub revoked: i64,
    /// Neither revoked, renewed nor hidden.
    pub watched: i64,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct DailyIssuance {
    /// Midnight, UTC.
    pub day: Timestamp,
    pub channel: Channel,
    pub count: i64,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct DailyExpiry {
    pub day: Timestamp,
    pub count: i64,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct Activity {
    /// The beginning of the step.
    pub at: Timestamp,
    pub resource: String,
    pub action: String,
    pub count: i64,
}
