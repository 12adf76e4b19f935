//! The OpenAPI document: what the handlers declare, and what they all share.

use serde_json::{Value, json};
use utoipa::OpenApi;

use super::{Problem, problem::MEDIA_TYPE};

#[derive(OpenApi)]
#[openapi(
    info(
        title = "Chronoloc",
        description = "Positions and synchronised clocks from raw UWB timestamps. Lengths are \
            metres and z is up. Fields may be added to any response."
    ),
    components(schemas(Problem))
)]
struct Document;

/// Each problem's status, its meaning, and the operations that can meet it.
type Shared = (
    &'static str,
    &'static str,
    fn(path: &str, method: &str) -> bool,
);

#[rustfmt::skip]
const PROBLEMS: [Shared; 14] = [
    ("400", "A fault in the path or the query.", |path, _| path.starts_with("/v1")),
    ("401", "The token is missing or wrong.", |path, _| path != "/healthz"),
    ("403", "The token may only read, or the Host or Origin is foreign.", |_, _| true),
    ("404", "There is no such network, or it has no estimate yet.", |path, _| path.contains("{name}")),
    ("408", "The body stopped arriving.", has_body),
    ("409", "The limit on networks or bridges is reached.", |path, method| method == "put" || (method == "post" && (path.ends_with("/rounds") || path.ends_with("/imports")))),
    ("413", "The body is over the limit.", has_body),
    ("415", "The body's type is not read here.", has_body),
    ("422", "The body is invalid, or asks for what cannot be done.", has_body),
    ("426", "This route takes only WebSockets.", |path, _| path.ends_with("/stream")),
    ("429", "A limit on work in hand is reached. Try again.", |_, _| true),
    ("500", "The service failed, and its log says why.", |_, _| true),
    ("503", "The limit on connections is reached, or the database or another replica is busy or out of reach. Try again.", |_, _| true),
    ("507", "The disk is full. Nothing was stored.", |path, method| method != "get" && path.contains("{name}")),
];

fn has_body(_: &str, method: &str) -> bool {
    matches!(method, "post" | "put")
}

/// The document, as it stands in `api-spec/openapi.json`.
pub fn openapi_json() -> String {
    let mut document = json!(Document::openapi().merge_from(super::api().into_openapi()));
    let content = json!({MEDIA_TYPE: {"schema": {"$ref": "#/components/schemas/Problem"}}});
    for (status, description, _) in PROBLEMS {
        document["components"]["responses"][status] =
            json!({"description": description, "content": content});
    }
    document["components"]["securitySchemes"]["token"] = json!({
        "type": "http",
        "scheme": "bearer",
        "description": "Needed only if the service was started with a token.",
    });
    for (path, methods) in entries(&mut document["paths"]) {
        for (method, operation) in entries(methods) {
            for (status, ..) in PROBLEMS.iter().filter(|problem| problem.2(path, method)) {
                operation["responses"][status] =
                    json!({"$ref": format!("#/components/responses/{status}")});
            }
            if path != "/healthz" {
                operation["security"] = json!([{"token": []}, {}]);
            }
        }
    }
    let schemas = &mut document["components"]["schemas"];
    widen_unsigned(schemas);
    let id = json!({"type": ["string", "integer"], "minLength": 1, "maxLength": 64});
    for (key, value) in id.as_object().into_iter().flatten() {
        schemas["NodeId"][key] = value.clone();
    }
    // The same text whichever features of serde_json another crate turns on.
    document.sort_all_objects();
    format!("{document:#}\n")
}

/// utoipa calls a `u64` an `int64`, which would rule out half of a 64-bit counter's range.
fn widen_unsigned(schema: &mut Value) {
    if schema.get("format") == Some(&json!("int64")) && schema.get("minimum") == Some(&json!(0)) {
        schema["format"] = "uint64".into();
    }
    entries(schema).for_each(|(_, inner)| widen_unsigned(inner));
}

fn entries(object: &mut Value) -> impl Iterator<Item = (&String, &mut Value)> {
    object.as_object_mut().into_iter().flatten()
}
