//! An estimate for people: as a table, and as a drawing.

mod plot;
mod table;

pub use plot::plot;
pub use table::{brief_line, table, track_line, verdict};

/// `text` with control characters spelt out, so that a name cannot steer a terminal or break XML.
pub fn printable(text: impl ToString) -> String {
    let mut shown = String::new();
    for c in text.to_string().chars() {
        if c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}') {
            shown.extend(c.escape_default());
        } else {
            shown.push(c);
        }
    }
    shown
}

/// The word by which JSON names a variant.
fn word(variant: impl serde::Serialize) -> String {
    serde_json::json!(variant)
        .as_str()
        .unwrap_or_default()
        .to_owned()
}
