//! Downloads that the console and the API offer alike.

use axum::body::Body;
use serde::Deserialize;
use utoipa::IntoParams;

use super::{Incoming, Response, reply};
use crate::model::ExportFormat;
use crate::service::{Actor, Result};

#[derive(Deserialize, IntoParams)]
pub struct EventExport {
    #[serde(default)]
    #[param(inline, required = false)]
    format: ExportFormat,
}

pub fn events(request: &Incoming, actor: &Actor) -> Result<Response> {
    let EventExport { format } = request.query()?;
    let media_type = match format {
        ExportFormat::Jsonl => "application/jsonl",
        ExportFormat::Csv => reply::CSV,
    };
    let chunks = request.service.export_events(actor, request.query()?, format)?;
    Ok(reply::download("events", &format.to_string(), media_type, Body::from_stream(chunks)))
}
