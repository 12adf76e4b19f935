//! Wording that messages share.

use std::fmt::Display;

const MOST_ITEMS: usize = 6;

/// "A, B and C", cut short when there are many.
pub(crate) fn list(items: impl ExactSizeIterator<Item = impl Display>) -> String {
    let more = items.len().saturating_sub(MOST_ITEMS);
    let mut names: Vec<String> = items
        .take(MOST_ITEMS)
        .map(|item| item.to_string())
        .collect();
    names.extend((more > 0).then(|| format!("{more} more")));
    match names.split_last() {
        None => "none".into(),
        Some((only, [])) => only.clone(),
        Some((last, rest)) => format!("{} and {last}", rest.join(", ")),
    }
}
