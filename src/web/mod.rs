//! The console: pages rendered on the server, which work without scripts.

mod account;
mod accounts;
mod assets;
mod authorities;
mod certificates;
mod challenges;
mod choices;
mod console;
mod cookies;

mod events;
mod form;
mod landing;
mod login;
mod mobileconfig;
mod navigation;
mod registration;
mod render;
mod requests;
mod sign;
mod tenants;
mod tokens;
mod users;
mod words;

use axum::http::Method;
use console::{Console, action, page};
pub use render::error_page;

use crate::transport::{Reach, Route};

pub fn routes() -> Vec<Route> {
    vec![
        // These need no session. Every route made by `page` or `action` does.
        Route::new(Method::GET, "/", Reach::Everywhere, landing::home),
        Route::new(Method::GET, "/trust", Reach::Everywhere, landing::trust),
        Route::new(Method::GET, "/static/{file}", Reach::Everywhere, assets::serve),
        Route::new(Method::GET, login::PATH, Reach::Secure, login::show),
        Route::new(Method::POST, login::PATH, Reach::Secure, login::submit),
        Route::new(Method::GET, "/users/register", Reach::Secure, registration::show),
        Route::new(Method::POST, "/users/register", Reach::Secure, registration::submit),
        Route::new(Method::GET, "/users/oidc/start", Reach::Secure, login::begin_single_sign_on),
        Route::new(
            Method::GET,
            "/users/oidc/callback",
            Reach::Secure,
            login::finish_single_sign_on,
        ),
        page(login::CODE_PATH, login::ask_for_code),
        action(login::CODE_PATH, login::take_code),
        page("/users/logout", login::confirm_logout),
        action("/users/logout", login::log_out),
        page("/dashboard", certificates::list),
        page("/certs", certificates::list),
        page("/view/{id}", certificates::show),
        page("/downloads/{id}", certificates::download),
        page("/revoke/{id}", certificates::confirm_revoke),
        action("/revoke/{id}", certificates::revoke),
        action("/release/{id}", certificates::release),
        page("/sign", sign::show),
        action("/sign", sign::review),
        action("/submit", sign::submit),
        page("/requests", requests::list),
        page("/requests/{id}", requests::show),
        action("/requests/{id}/approve", requests::approve),
        action("/requests/{id}/reject", requests::reject),
        page(accounts::PATH, accounts::list),
        action(accounts::PATH, accounts::create),
        action("/enrollment_accounts/{id}/delete", accounts::delete),
        page(challenges::PATH, challenges::list),
        action(challenges::PATH, challenges::create),
        action("/challenge_passwords/{id}/delete", challenges::delete),
        action("/challenge_passwords/purge", challenges::purge),
        page("/mobileconfig", mobileconfig::download),
        page("/ca", authorities::list),
        page(account::PATH, account::show),
        action("/account/password", account::change_password),
        action("/account/second_factor", account::begin_second_factor),
        action("/account/second_factor/confirm", account::confirm_second_factor),
        action("/account/second_factor/remove", account::remove_second_factor),
        page(tokens::PATH, tokens::list),
        action(tokens::PATH, tokens::create),
        action("/users/tokens/{id}/delete", tokens::delete),
        page(users::PATH, users::list),
        action(users::PATH, users::create),
        page("/users/manage/{username}", users::show),
        action("/users/manage/{username}/{action}", users::act),
        page("/users/events", events::of_users),
        page(tenants::PATH, tenants::list),
        action(tenants::PATH, tenants::create),
        page("/tenants/{tenant}", tenants::show),
        action("/tenants/{tenant}/{action}", tenants::act),
        page("/events", events::list),
        page("/events/", events::list),
        page("/events/{id}", events::show),
        page("/events/export", events::export),
        page("/events/verify", events::verify),
    ]
}
