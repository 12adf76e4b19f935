//! What a browser loads: the page, and the API reference. All of it is inside the binary.

use std::sync::{Arc, LazyLock};

use axum::{
    Router,
    extract::Path,
    http::header,
    response::{Html, IntoResponse, Response},
    routing::get,
};
use include_dir::{Dir, include_dir};

use super::{App, Problem, raw_json};

static WEB: Dir = include_dir!("$CARGO_MANIFEST_DIR/web");
static OPENAPI: LazyLock<String> = LazyLock::new(super::openapi_json);

// Addresses are relative, so that a reverse proxy may put the service under a prefix.
const DOCS: &str = r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Chronoloc API</title>
<link rel="icon" href="data:,">
<link rel="stylesheet" href="docs/swagger-ui.css">
<div id="reference"></div>
<script src="docs/swagger-ui-bundle.js"></script>
<script src="docs/start.js"></script>
</html>
"#;
const DOCS_START: &str =
    r##"SwaggerUIBundle({ url: "openapi.json", dom_id: "#reference", validatorUrl: null });"##;
/// Swagger UI styles its elements inline.
const DOCS_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; \
    img-src 'self' data:; connect-src 'self'; base-uri 'none'; frame-ancestors 'none'";

pub fn routes() -> Router<Arc<App>> {
    let docs = async || ([(header::CONTENT_SECURITY_POLICY, DOCS_POLICY)], Html(DOCS));
    Router::new()
        .route("/", get(async || asset("index.html")))
        .route(
            "/assets/{*path}",
            get(async |Path(path): Path<String>| asset(&path)),
        )
        .route("/openapi.json", get(async || raw_json(OPENAPI.as_str())))
        .route("/docs", get(docs))
        .route(
            "/docs/{file}",
            get(async |Path(file): Path<String>| docs_asset(&file)),
        )
}

fn asset(path: &str) -> Result<Response, Problem> {
    let file = WEB.get_file(path).ok_or_else(no_file)?;
    Ok(([(header::CONTENT_TYPE, media_type(path))], file.contents()).into_response())
}

fn docs_asset(file: &str) -> Result<Response, Problem> {
    let bytes = match file {
        "start.js" => DOCS_START.as_bytes().into(),
        "swagger-ui.css" | "swagger-ui-bundle.js" => {
            let served =
                utoipa_swagger_ui::serve(file, Arc::default()).map_err(Problem::internal)?;
            served.ok_or_else(no_file)?.bytes
        }
        _ => return Err(no_file()),
    };
    Ok(([(header::CONTENT_TYPE, media_type(file))], bytes).into_response())
}

fn no_file() -> Problem {
    Problem::not_found("there is no such file")
}

fn media_type(path: &str) -> &'static str {
    match path.rsplit('.').next().unwrap_or_default() {
        "html" => "text/html; charset=utf-8",
        "css" => "text/css; charset=utf-8",
        "js" => "text/javascript; charset=utf-8",
        "svg" => "image/svg+xml",
        _ => "application/octet-stream",
    }
}
