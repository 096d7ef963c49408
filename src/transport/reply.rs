//! Responses that more than one front door gives.

use axum::http::{HeaderName, HeaderValue};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::{IntoResponse, Response, StatusCode, header};
use crate::service::Error;

pub const CSV: &str = "text/csv; charset=utf-8";
pub const PEM: &str = "application/x-pem-file";

/// An error for a client that shows its user plain text.
pub struct PlainError(pub Error);

impl<E: Into<Error>> From<E> for PlainError {
    fn from(error: E) -> Self {
        Self(error.into())
    }
}

impl IntoResponse for PlainError {
    fn into_response(self) -> Response {
        failure(&self.0, plain)
    }
}

pub fn status_of(error: &Error) -> StatusCode {
    match error {
        Error::Invalid { .. } => StatusCode::BAD_REQUEST,
        Error::Unauthenticated(_) => StatusCode::UNAUTHORIZED,
        Error::Forbidden(_) => StatusCode::FORBIDDEN,
        Error::NotFound(_) => StatusCode::NOT_FOUND,
        Error::Conflict(_) => StatusCode::CONFLICT,
        Error::Busy { .. } => StatusCode::TOO_MANY_REQUESTS,
        Error::Unavailable(_) | Error::Down(_) => StatusCode::SERVICE_UNAVAILABLE,
        Error::Internal(_) => StatusCode::INTERNAL_SERVER_ERROR,
    }
}

/// Lets `render` word the error, and says when to try again if that may help.
pub fn failure(error: &Error, render: impl FnOnce(StatusCode, &str) -> Response) -> Response {
    let response = render(status_of(error), &error.disclose());
    match error {
        Error::Busy { retry_after, .. } => with(response, header::RETRY_AFTER, retry_after.0),
        Error::Unavailable(_) | Error::Down(_) => with(response, header::RETRY_AFTER, 10),
        _ => response,
    }
}

pub fn plain(status: StatusCode, message: &str) -> Response {
    (status, format!("{message}\n")).into_response()
}

/// An RFC 9457 problem document.
pub fn problem(status: StatusCode, detail: &str) -> Response {
    let document = serde_json::json!({
        "type": "about:blank",
        "title": status.canonical_reason(),
        "status": status.as_u16(),
        "detail": detail,
    });
    (status, bytes("application/problem+json", document.to_string())).into_response()
}

pub fn bytes(media_type: &'static str, body: impl Into<axum::body::Body>) -> Response {
    ([(header::CONTENT_TYPE, media_type)], body.into()).into_response()
}

/// The name may come from a certificate, so all but plain characters are replaced.
pub fn download(
    name: &str,
    extension: &str,
    media_type: &'static str,
    body: impl Into<axum::body::Body>,
) -> Response {
    let tame = |c: char| if c.is_alphanumeric() || "-_.".contains(c) { c } else { '_' };
    let name: String = name.chars().take(80).map(tame).collect();
    let name = format!("{}.{extension}", name.trim_start_matches(['.', '-']));
    let ascii = name.replace(|c: char| !c.is_ascii(), "_");
    let mut disposition = format!("attachment; filename=\"{ascii}\"");
    if ascii != name {
        disposition +=
            &format!("; filename*=UTF-8''{}", utf8_percent_encode(&name, NON_ALPHANUMERIC));
    }
    with(bytes(media_type, body), header::CONTENT_DISPOSITION, disposition)
}

/// Adds a header. A value that a header cannot hold is left out, never mangled into one.
pub fn with(mut response: Response, name: HeaderName, value: impl ToString) -> Response {
    if let Ok(value) = HeaderValue::try_from(value.to_string()) {
        response.headers_mut().append(name, value);
    }
    response
}
