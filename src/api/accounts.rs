use axum::http::Method;
use secrecy::ExposeSecret;
use serde::Serialize;
use utoipa::ToSchema;

use super::endpoint::{created, no_content, ok};
use super::{Call, Endpoint};
use crate::model::{AccountId, EnrollmentAccount};
use crate::service::{AccountOrder, Result};
use crate::transport::{Response, StatusCode};

pub fn endpoints() -> Vec<Endpoint> {
    const ALL: &str = "/api/v1/enrollment-accounts";
    vec![
        Endpoint::new(Method::GET, ALL, "List enrollment accounts", list)
            .lists::<EnrollmentAccount>(),
        Endpoint::new(Method::POST, ALL, "Create an enrollment account", create)
            .body::<AccountOrder>()
            .answers::<NewAccount>(StatusCode::CREATED),
        Endpoint::new(
            Method::DELETE,
            "/api/v1/enrollment-accounts/{id}",
            "Delete an account",
            delete,
        )
        .answers_nothing(),
    ]
}

#[derive(Serialize, ToSchema)]
struct NewAccount {
    #[serde(flatten)]
    account: EnrollmentAccount,
    /// Shown only this once.
    password: String,
}

async fn list(call: Call) -> Result<Response> {
    ok(call.service.accounts(&call.actor, &call.query()?).await?)
}

async fn create(call: Call) -> Result<Response> {
    let (account, password) = call.service.create_account(&call.actor, call.json()?).await?;
    created(NewAccount { account, password: password.expose_secret().to_owned() })
}

async fn delete(call: Call) -> Result<Response> {
    call.service.delete_account(&call.actor, call.id(AccountId)?).await?;
    no_content()
}
