//! Names that are probably one board, typed in two ways.

use std::collections::{BTreeMap, BTreeSet};

use unicode_normalization::UnicodeNormalization;

use crate::NodeId;

/// A sentence for each set of `ids` that differ only in case, in stray spaces or stops at their
/// ends, or in how a letter is encoded.
///
/// ```
/// let ids = ["d", "A", "D"].map(|id| id.parse().unwrap());
/// assert!(chronoloc_api::case_clashes(&ids)[0].starts_with("D and d differ only in case"));
/// ```
pub fn case_clashes<'a>(ids: impl IntoIterator<Item = &'a NodeId>) -> Vec<String> {
    let distinct: BTreeSet<&str> = ids.into_iter().map(NodeId::as_str).collect();
    let mut spellings: BTreeMap<String, Vec<&str>> = BTreeMap::new();
    for id in distinct {
        let plain = id.nfkc().collect::<String>().to_lowercase();
        let is_stray = |c: char| c.is_whitespace() || ".,;".contains(c);
        spellings
            .entry(plain.trim_matches(is_stray).into())
            .or_default()
            .push(id);
    }
    let clashes = spellings.into_values().filter(|ids| ids.len() > 1);
    clashes
        .map(|ids| {
            let how = match ids
                .iter()
                .all(|id| id.to_lowercase() == ids[0].to_lowercase())
            {
                true => format!("{} differ only in case", ids.join(" and ")),
                false => format!("\"{}\" look alike", ids.join("\" and \"")),
            };
            format!("{how}, and count as different nodes. If they are one board, spell it one way.")
        })
        .collect()
}
