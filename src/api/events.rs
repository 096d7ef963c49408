use axum::http::Method;

use super::endpoint::ok;
use super::{Call, Endpoint};
use crate::model::{Event, EventFilter};
use crate::service::Result;
use crate::transport::Response;

pub fn endpoints() -> Vec<Endpoint> {
    vec![
        Endpoint::new(Method::GET, "/api/v1/events", "List events, newest first", list)
            .query::<EventFilter>()
            .lists::<Event>(),
    ]
}

async fn list(call: Call) -> Result<Response> {
    ok(call.service.events(&call.actor, &call.query()?, &call.query()?).await?)
}
