//! The event trail.

use askama::Template;

use super::{Console, render};
use crate::model::{Event, Page};
use crate::service::{Result, Verification};
use crate::transport::{Response, exports};

const RESOURCES: [&str; 15] = [
    "certificate",
    "enrolment",
    "request",
    "key",
    "policy",
    "template",
    "enrollment_account",
    "challenge",
    "login",
    "user",
    "token",
    "tenant",
    "authority",
    "crl",
    "audit",
];

#[derive(Template)]
#[template(path = "console/events.html")]
struct ListPage<'a> {
    console: &'a Console,
    page: Page<Event>,
}

#[derive(Template)]
#[template(path = "console/event.html")]
struct DetailPage<'a> {
    console: &'a Console,
    event: Event,
}

#[derive(Template)]
#[template(path = "console/verification.html")]
struct VerificationPage<'a> {
    console: &'a Console,
    verification: Verification,
}

pub async fn list(console: Console) -> Result<Response> {
    let page = console.service.events(&console.actor, &console.query()?, &console.query()?).await?;
    console.show(&ListPage { console: &console, page })
}

pub async fn of_users(_: Console) -> Result<Response> {
    Ok(render::redirect("/events?resource=user"))
}

pub async fn show(console: Console) -> Result<Response> {
    let event = console.service.one_event(&console.actor, console.id(i64::from)?).await?;
    console.show(&DetailPage { console: &console, event })
}

pub async fn export(console: Console) -> Result<Response> {
    exports::events(&console, &console.actor)
}

pub async fn verify(console: Console) -> Result<Response> {
    let verification = console.service.verify_trail(&console.actor).await?;
    console.show(&VerificationPage { console: &console, verification })
}
