//! The dashboard's files. They hold no data, so they need no token.

use axum::Router;
use axum::http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS,
};
use axum::routing::{MethodRouter, get};

/// The page loads nothing from elsewhere and makes no markup of text, and no other page may frame
/// it.
const POLICY: &str = "default-src 'self'; base-uri 'none'; form-action 'none'; \
                      frame-ancestors 'none'; require-trusted-types-for 'script'";

macro_rules! files {
    ($($type:literal: $($name:literal)+;)+) => {
        [$($((concat!("/dashboard/", $name), $type, include_str!(concat!("../dashboard/", $name))),)+)+]
    };
}

pub fn routes() -> Router {
    let files = files! {
        "image/svg+xml": "icon.svg";
        "text/css": "style.css";
        "text/javascript": "actions.js" "api.js" "charts.js" "dialog.js" "dom.js" "format.js";
        "text/javascript": "functions.js" "limits.js" "main.js" "parts.js" "records.js";
    };
    let page = Router::new().route("/", file("text/html", include_str!("../dashboard/index.html")));
    files.into_iter().fold(page, |routes, (path, kind, text)| routes.route(path, file(kind, text)))
}

fn file(kind: &str, text: &'static str) -> MethodRouter {
    let headers = [
        (CONTENT_TYPE, format!("{kind}; charset=utf-8")),
        (CONTENT_SECURITY_POLICY, POLICY.into()),
        (X_CONTENT_TYPE_OPTIONS, "nosniff".into()),
        (CACHE_CONTROL, "no-cache".into()),
    ];
    get((headers, text))
}
