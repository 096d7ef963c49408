//! One's own account.

use askama::Template;

use super::{Console, cookies};
use crate::service::{Error, Result};
use crate::transport::Response;

pub const PATH: &str = "/account";
pub const PASSWORD_PATH: &str = "/account/password";

#[derive(Template)]
#[template(path = "console/account.html")]
struct AccountPage<'a> {
    console: &'a Console,
}

pub async fn show(console: Console) -> Result<Response> {
    console.show(&AccountPage { console: &console })
}

pub async fn change_password(console: Console) -> Result<Response> {
    let form = &console.form;
    let changed = if form.value("password") == form.value("repeated") {
        console
            .service
            .change_password(&console.actor, &form.secret("current"), &form.secret("password"))
            .await
    } else {
        Err(Error::field("repeated", "the two new passwords differ"))
    };
    match changed {
        Ok(session) => {
            let next = if console.user.must_change_password { "/dashboard" } else { PATH };
            let response = console
                .done(next, "Your password is changed, and your other sessions have ended.")?;
            Ok(cookies::set_session(&console, response, &session))
        }
        Err(error) => show(console.refused(error)?).await,
    }
}
