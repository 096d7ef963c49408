//! The hierarchy.

use std::sync::Arc;

use askama::Template;

use super::Console;
use crate::model::CrlState;
use crate::service::{Authority, Result};
use crate::transport::Response;

#[derive(Template)]
#[template(path = "console/authorities.html")]
struct AuthoritiesPage<'a> {
    console: &'a Console,
    authorities: Vec<(Arc<Authority>, CrlState)>,
}

pub async fn list(console: Console) -> Result<Response> {
    let authorities = console.service.authorities(&console.actor).await?;
    console.show(&AuthoritiesPage { console: &console, authorities })
}
