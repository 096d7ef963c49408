//! Turning a template into a response, with the headers that every page needs.

use askama::Template;

use crate::transport::{IntoResponse, Response, StatusCode, header, reply};

/// No inline script or style, nothing from elsewhere, no framing.
const CONTENT_SECURITY_POLICY: &str = "default-src 'none'; style-src 'self'; script-src 'self'; \
    img-src 'self'; connect-src 'self'; form-action 'self'; frame-ancestors 'none'; base-uri 'none'";

#[derive(Template)]
#[template(path = "console/error.html")]
struct ErrorPage<'a> {
    title: &'a str,
    message: &'a str,
}

/// There is no HSTS header: it would also apply to the plain port, where CRLs are served.
pub fn html(status: StatusCode, page: &impl Template) -> Response {
    let headers = [
        (header::CONTENT_TYPE, "text/html; charset=utf-8"),
        (header::CONTENT_SECURITY_POLICY, CONTENT_SECURITY_POLICY),
        (header::X_FRAME_OPTIONS, "DENY"),
        (header::REFERRER_POLICY, "same-origin"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    match page.render() {
        Ok(body) => (status, headers, body).into_response(),
        Err(error) => reply::failure(&crate::service::Error::internal(error), reply::plain),
    }
}

/// For a browser that has no session.
pub fn error_page(status: StatusCode, message: &str) -> Response {
    html(
        status,
        &ErrorPage {
            title: status.canonical_reason().unwrap_or("Error"),
            message: &sentence(message),
        },
    )
}

pub fn redirect(location: &str) -> Response {
    reply::with(StatusCode::SEE_OTHER.into_response(), header::LOCATION, location)
}

/// Errors are clauses, so that they nest. A page shows one as a sentence, but a name that opens
/// it, such as `b.example.org`, keeps its spelling.
pub fn sentence(clause: &str) -> String {
    let first_word = clause.split(' ').next().unwrap_or_default();
    let mut text = clause.trim_end_matches('.').to_owned() + ".";
    if first_word.bytes().all(|byte| byte.is_ascii_lowercase()) {
        text[..1].make_ascii_uppercase();
    }
    text
}
