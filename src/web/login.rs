//! Logging in and out.

use askama::Template;
use axum::http::Method;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::form::Form;
use super::{Console, cookies, render};
use crate::model::Channel;
use crate::service::Result;
use crate::transport::{Incoming, Response, reply};

pub const PATH: &str = "/users/login";

#[derive(Template)]
#[template(path = "console/login.html")]
struct LoginPage<'a> {
    product: &'a str,
    form: &'a Form,
}

#[derive(Template)]
#[template(path = "console/logout.html")]
struct LogoutPage<'a> {
    console: &'a Console,
}

pub fn redirect_to_login(request: &Incoming) -> Response {
    let wanted = request.head.uri.path_and_query().map_or("", |it| it.as_str());
    if request.head.method == Method::GET && wanted != "/dashboard" {
        render::redirect(&format!("{PATH}?next={}", utf8_percent_encode(wanted, NON_ALPHANUMERIC)))
    } else {
        render::redirect(PATH)
    }
}

pub async fn show(request: Incoming) -> Response {
    login_page(&request, &Form::read(&request).await.unwrap_or_default())
}

pub async fn submit(request: Incoming) -> Response {
    let mut form = match Form::read(&request).await {
        Ok(form) => form,
        Err(error) => return reply::failure(&error, render::error_page),
    };
    let origin = request.origin(Channel::Console);
    match request.service.log_in(origin, form.value("username"), &form.secret("password")).await {
        Ok(session) => {
            cookies::set_session(&request, render::redirect(destination(&form)), &session)
        }
        Err(error) => {
            form.refuse(&error);
            reply::failure(&error, |_, _| login_page(&request, &form))
        }
    }
}

pub async fn confirm_logout(console: Console) -> Result<Response> {
    console.show(&LogoutPage { console: &console })
}

pub async fn log_out(console: Console) -> Result<Response> {
    console.service.log_out(&console.actor, &console.session).await?;
    Ok(cookies::set_session(&console, render::redirect(PATH), &"".into()))
}

fn login_page(request: &Incoming, form: &Form) -> Response {
    render::html(
        form.status(),
        &LoginPage { product: &request.service.settings.general.product_name, form },
    )
}

/// Only a path on this server. Browsers read `//host` and `/\host` as other servers, and drop
/// white space before they look.
fn destination(form: &Form) -> &str {
    let next = form.value("next");
    let is_plain = next.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'\\');
    if is_plain && next.starts_with('/') && !next.starts_with("//") { next } else { "/dashboard" }
}
