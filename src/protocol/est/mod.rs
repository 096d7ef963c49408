//! Enrollment over Secure Transport (RFC 7030, RFC 8951).

use axum::http::{HeaderName, Method};

use crate::model::Channel;
use crate::pki::csr::Csr;
use crate::pki::{cms, pem};
use crate::service::{Credentials, Error, Order, Outcome, Result};
use crate::transport::{Incoming, Reach, Response, Route, StatusCode, header, reply};

/// libest compares this, parameter included, byte for byte.
const CERTS_ONLY: &str = "application/pkcs7-mime; smime-type=certs-only";

pub fn routes() -> Vec<Route> {
    vec![
        route(Method::GET, "/.well-known/est/cacerts", ca_certificates),
        route(Method::GET, "/.well-known/est/{label}/cacerts", ca_certificates),
        route(Method::POST, "/.well-known/est/simpleenroll", enroll),
        route(Method::POST, "/.well-known/est/{label}/simpleenroll", enroll),
    ]
}

fn route<Answer: Future<Output = Result<Response>> + Send + 'static>(
    method: Method,
    path: &'static str,
    operation: fn(Incoming) -> Answer,
) -> Route {
    Route::new(method, path, Reach::Tls, move |request| async move {
        if !request.service.settings.est.enabled {
            return reply::plain(StatusCode::NOT_FOUND, "EST is switched off on this server");
        }
        operation(request).await.unwrap_or_else(|error| {
            let response = reply::failure(&error, reply::plain);
            match error {
                Error::Unauthenticated(_) => {
                    reply::with(response, header::WWW_AUTHENTICATE, "Basic realm=\"EST\"")
                }
                _ => response,
            }
        })
    })
}

async fn ca_certificates(request: Incoming) -> Result<Response> {
    let policy = request.service.labelled_policy(label(&request)).await?;
    let authority = request.service.authority_of(&policy).await?;
    let chain: Vec<_> = authority.chain.iter().map(|certificate| &certificate.der[..]).collect();
    Ok(base64_body(&request, CERTS_ONLY, &cms::certs_only(&chain)))
}

async fn enroll(request: Incoming) -> Result<Response> {
    let credentials = Credentials { basic: request.basic_credentials() };
    let origin = request.origin(Channel::Est);
    let actor = request.service.authenticate_device(origin, label(&request), credentials).await?;
    let order = Order { csr: Csr::read(&request.body)?, policy: None, validity: None };
    Ok(match request.service.issue(&actor, order).await? {
        Outcome::Issued(issued) => {
            base64_body(&request, CERTS_ONLY, &cms::certs_only(&[&issued.certificate().der]))
        }
        Outcome::Pending(id) => {
            let response =
                reply::plain(StatusCode::ACCEPTED, &format!("request {id} waits for approval"));
            reply::with(response, header::RETRY_AFTER, 60)
        }
    })
}

fn label(request: &Incoming) -> Option<&str> {
    request.parameters.first().map(String::as_str)
}

/// OpenSSL-based clients cannot read one long line. strongSwan cannot read a line break, and is
/// the one client that sends no User-Agent.
fn base64_body(request: &Incoming, media_type: &'static str, der: &[u8]) -> Response {
    let wrapped = request.header(header::USER_AGENT).is_some();
    let body = if wrapped { pem::base64_lines(der) } else { pem::base64(der) };
    reply::with(
        reply::bytes(media_type, body),
        HeaderName::from_static("content-transfer-encoding"),
        "base64",
    )
}
