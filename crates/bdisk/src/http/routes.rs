//! From a request to its response.

use std::net::IpAddr;

use axum::extract::{Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderName, StatusCode, header};
use axum::middleware::{map_request, map_response};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodRouter, get};
use axum::{Json, Router};

use super::{Subject, metrics};

/// The page may load its own files and ask for `/status`. Trusted Types forbid making markup from a string.
const CONTENT_SECURITY_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; \
    img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'";

/// What is served at `address`.
pub(super) fn router(subject: Subject, address: IpAddr) -> Router {
    let mut router = Router::new()
        .route("/", file("text/html; charset=utf-8", include_str!("page/index.html")))
        .route("/page.css", file("text/css; charset=utf-8", include_str!("page/page.css")))
        .route("/page.js", file("text/javascript; charset=utf-8", include_str!("page/page.js")))
        .route("/icon.svg", file("image/svg+xml", include_str!("page/icon.svg")))
        .route("/status", get(status))
        .route("/metrics", get(metrics))
        .route("/healthz", get(health))
        .fallback(async || (StatusCode::NOT_FOUND, "try /, /status, /metrics or /healthz\n"));
    if address.to_canonical().is_loopback() {
        router = router.layer(map_request(refuse_rebinding));
    }
    router.layer(map_response(restrict)).with_state(subject)
}

fn file(content_type: &'static str, body: &'static str) -> MethodRouter<Subject> {
    get(async move || ([(header::CONTENT_TYPE, content_type)], body))
}

async fn status(State(subject): State<Subject>) -> impl IntoResponse {
    Json(subject.read().await.json)
}

async fn metrics(State(subject): State<Subject>) -> impl IntoResponse {
    ([(header::CONTENT_TYPE, metrics::CONTENT_TYPE)], metrics::encode(subject.read().await))
}

async fn health(State(subject): State<Subject>) -> impl IntoResponse {
    match subject.read().await.problem {
        None => (StatusCode::OK, "ok\n".into()),
        Some(problem) => (StatusCode::SERVICE_UNAVAILABLE, problem + "\n"),
    }
}

/// A web site can point its own name at 127.0.0.1, and a browser then lets it read what is there. It cannot make
/// the browser send `localhost` or an address as that name.
async fn refuse_rebinding(request: Request) -> Result<Request, (StatusCode, &'static str)> {
    let is_direct = |authority: Authority| {
        let name = authority.host().trim_matches(['[', ']']);
        name.eq_ignore_ascii_case("localhost") || name.parse::<IpAddr>().is_ok()
    };
    let host = request.headers().get(header::HOST);
    if host.is_none_or(|host| Authority::try_from(host.as_bytes()).is_ok_and(is_direct)) {
        return Ok(request);
    }
    Err((StatusCode::FORBIDDEN, "on loopback, the Host header must be localhost or an address\n"))
}

async fn restrict(response: Response) -> impl IntoResponse {
    let headers = [
        (header::CACHE_CONTROL, "no-store"),
        (header::CONTENT_SECURITY_POLICY, CONTENT_SECURITY_POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (HeaderName::from_static("cross-origin-resource-policy"), "same-origin"),
    ];
    (headers, response)
}
