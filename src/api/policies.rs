use axum::http::Method;

use super::endpoint::{created, no_content, ok};
use super::{Call, Endpoint};
use crate::model::{Policy, PolicySettings};
use crate::service::Result;
use crate::transport::{Response, StatusCode};

pub fn endpoints() -> Vec<Endpoint> {
    const ALL: &str = "/api/v1/policies";
    const ONE: &str = "/api/v1/policies/{policy}";
    vec![
        Endpoint::new(Method::GET, ALL, "List policies", list).lists::<Policy>(),
        Endpoint::new(Method::POST, ALL, "Create a policy", create)
            .body::<PolicySettings>()
            .answers::<Policy>(StatusCode::CREATED),
        Endpoint::new(Method::GET, ONE, "Get a policy by name, label or id", show)
            .answers::<Policy>(StatusCode::OK),
        Endpoint::new(Method::PUT, ONE, "Replace all of a policy's settings", update)
            .body::<PolicySettings>()
            .answers::<Policy>(StatusCode::OK),
        Endpoint::new(Method::DELETE, ONE, "Delete a policy", delete).answers_nothing(),
    ]
}

async fn list(call: Call) -> Result<Response> {
    ok(call.service.policies(&call.actor, &call.query()?).await?)
}

async fn create(call: Call) -> Result<Response> {
    created(call.service.create_policy(&call.actor, call.json()?).await?)
}

async fn show(call: Call) -> Result<Response> {
    ok(call.service.policy(&call.actor, call.parameter()).await?)
}

async fn update(call: Call) -> Result<Response> {
    ok(call.service.update_policy(&call.actor, call.parameter(), call.json()?).await?)
}

async fn delete(call: Call) -> Result<Response> {
    call.service.delete_policy(&call.actor, call.parameter()).await?;
    no_content()
}
