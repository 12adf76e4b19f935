//! The anchors' positions as the YAML that Bitcraze's client loads.

use anyhow::{bail, ensure};
use chronoloc_api::{Estimate, Frame, Status};

/// Every still node whose id is a number from 0 to 255. That leaves out sniffers and tags.
///
/// A Crazyflie steers by these, so any doubt about them is an error.
pub fn bitcraze_anchors(estimate: &Estimate) -> anyhow::Result<String> {
    let mut anchors: Vec<_> = super::still_nodes(estimate)
        .filter_map(|node| Some((node.id.as_str().parse::<u8>().ok()?, node)))
        .filter(|(number, node)| number.to_string() == node.id.as_str())
        .collect();
    anchors.sort_by_key(|(number, _)| *number);
    ensure!(
        !anchors.is_empty(),
        "no still board has an id from 0 to 255, as Loco Positioning anchors do"
    );
    ensure!(
        estimate.frame == Frame::Anchored,
        "the map's axes are not anchored, so they may be tilted or mirrored. In the description, \
         give a position to at least three anchors that are not in one line"
    );
    if let Some(geo) = estimate.geo.as_ref().filter(|geo| geo.left_handed) {
        bail!("{}", geo.reason.as_deref().unwrap_or_default());
    }
    let mut yaml = String::new();
    for (number, node) in anchors {
        let reason = node.reason.as_deref().unwrap_or_default();
        match (node.status, node.position.as_deref()) {
            // Fixed decimals, because YAML 1.1 reads 1e-7 as text.
            (Status::Located, Some([x, y, z])) => {
                yaml += &format!("{number}: {{x: {x:.3}, y: {y:.3}, z: {z:.3}}}\n");
            }
            (Status::Located, _) => bail!("the anchors need heights; set dimensions = 3"),
            (Status::Ambiguous, _) => bail!("anchor {number} has two possible positions: {reason}"),
            _ => bail!("anchor {number} is not located: {reason}"),
        }
    }
    Ok(yaml)
}
