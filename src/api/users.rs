use axum::http::Method;
use secrecy::ExposeSecret;
use serde::Serialize;
use utoipa::ToSchema;

use super::endpoint::created;
use super::{Call, Endpoint};
use crate::model::User;
use crate::service::{Result, UserOrder};
use crate::transport::{Response, StatusCode};

pub fn endpoints() -> Vec<Endpoint> {
    vec![
        Endpoint::new(Method::POST, "/api/v1/users", "Create an active user", create)
            .body::<UserOrder>()
            .answers::<NewUser>(StatusCode::CREATED),
    ]
}

#[derive(Serialize, ToSchema)]
struct NewUser {
    #[serde(flatten)]
    user: User,
    /// If no password was given. Shown only this once.
    one_time_password: Option<String>,
}

async fn create(call: Call) -> Result<Response> {
    let (user, password) = call.service.create_user(&call.actor, call.json()?).await?;
    created(NewUser { user, one_time_password: password.map(|it| it.expose_secret().to_owned()) })
}
