//! Signing a CSR: fill in, review, confirm.

use askama::Template;

use super::{Console, choices};
use crate::model::{Policy, Protocol};
use crate::pki::csr::Csr;
use crate::pki::describe;
use crate::service::{Error, Order, Outcome, Preview, Result};
use crate::transport::Response;

#[derive(Template)]
#[template(path = "console/sign.html")]
struct SignPage<'a> {
    console: &'a Console,
    policies: Vec<Policy>,
}

#[derive(Template)]
#[template(path = "console/sign_review.html")]
struct ReviewPage<'a> {
    console: &'a Console,
    preview: Preview,
}

pub async fn show(mut console: Console) -> Result<Response> {
    let policies = choices::policies(&mut console, Protocol::Est).await?;
    console.show(&SignPage { console: &console, policies })
}

pub async fn review(mut console: Console) -> Result<Response> {
    if !console.form.value("back").is_empty() {
        return show(console).await;
    }
    let preview = match order(&mut console) {
        Ok(order) => console.service.preview(&console.actor, &order).await,
        Err(error) => Err(error),
    };
    match preview {
        Ok(preview) => console.show(&ReviewPage { console: &console, preview }),
        Err(error) => show(console.refused(error)?).await,
    }
}

pub async fn submit(mut console: Console) -> Result<Response> {
    let outcome = match order(&mut console) {
        Ok(order) => console.service.issue(&console.actor, order).await,
        Err(error) => Err(error),
    };
    match outcome {
        Ok(Outcome::Issued(issued)) => {
            console.done(&format!("/view/{}", issued.record().id), "The certificate is issued.")
        }
        Ok(Outcome::Pending(id)) => {
            console.done(&format!("/requests/{id}"), "The request now waits for approval.")
        }
        Err(error) => show(console.refused(error)?).await,
    }
}

/// A browser cannot be handed an upload back, so the CSR moves into the text field.
fn order(console: &mut Console) -> Result<Order> {
    let form = &mut console.form;
    let csr = Csr::read(form.file_or_text("csr")).map_err(|error| Error::field("csr", error))?;
    form.set("csr", csr.to_pem());
    let policy = form.optional("policy")?.or(form.optional("policy_id")?);
    Ok(Order::new(csr).under(policy, form.optional("validity")?))
}
