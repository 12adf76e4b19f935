//! An estimate as text.

use std::{
    io::{Result, Write},
    ops::Range,
};

use chronoloc_api::{
    Estimate, LIGHT_M_PER_S, Network, NodeEstimate, NodeId, Status, StopReason, natural_order,
};

use super::{printable, word};

/// Prose wraps at this column.
const WIDTH: usize = 100;
const NONE: &str = "-";
const AXES: [&str; 3] = ["x (m)", "y (m)", "z (m)"];

/// The most suspect links that are listed without `details`.
const LISTED_LINKS: usize = 5;

/// Writes what a user needs of `estimate`: the verdict first. With `details`, also every suspect
/// link, the ranks, the antenna delays and the solver's figures.
pub fn table(
    out: &mut impl Write,
    estimate: &Estimate,
    network: &Network,
    details: bool,
) -> Result<()> {
    verdict(out, estimate)?;
    writeln!(out)?;
    nodes(out, estimate, network.dimensions)?;
    bodies(out, estimate, network.dimensions)?;
    section(out, "Nodes in doubt", doubts(estimate))?;
    let listed = if details { usize::MAX } else { LISTED_LINKS };
    suspect_links(out, estimate, network, listed)?;
    let steps = estimate.verdict.iter().flat_map(|verdict| &verdict.steps);
    let is_step = |message: &str| steps.clone().any(|step| step.message == message);
    let others = estimate.warnings.iter().filter(|w| !is_step(&w.message));
    section(out, "Also", others.map(|warning| warning.message.clone()))?;
    writeln!(out)?;
    heading(out, estimate)?;
    if !details {
        return Ok(());
    }
    writeln!(out, "{}", ranks(estimate))?;
    let solver = estimate.solver;
    let ending = match solver.stop_reason {
        StopReason::Converged => "converged".into(),
        other => format!("stopped ({})", word(other)),
    };
    writeln!(
        out,
        "Method {} {ending} after {} steps in {:.3} s, using {} receptions and rejecting {}.",
        word(solver.method),
        solver.iterations,
        solver.seconds,
        solver.receptions_used,
        solver.receptions_rejected
    )?;
    delays(out, estimate)
}

/// Writes whether it worked, and the next steps.
pub fn verdict(out: &mut impl Write, estimate: &Estimate) -> Result<()> {
    let Some(verdict) = &estimate.verdict else {
        return writeln!(out, "{}.", counts(estimate));
    };
    paragraph(out, "", "", &verdict.summary)?;
    for (index, step) in verdict.steps.iter().enumerate() {
        if index == 0 {
            writeln!(out, "\nWhat to do next")?;
        }
        paragraph(out, &format!("  {}. ", index + 1), "     ", &step.message)?;
    }
    Ok(())
}

/// Writes one line for a live estimate: the counts, and where the moving nodes are.
pub fn track_line(out: &mut impl Write, estimate: &Estimate) -> Result<()> {
    write!(out, "round {:>5}", estimate.last_round)?;
    if let Some(time) = estimate.time {
        write!(out, "  {time:.3}")?;
    }
    write!(out, "  {}", counts(estimate))?;
    for node in estimate.nodes.iter().filter(|node| node.mobile) {
        if let (Some(position), Some(sigma)) = (&node.position, node.sigma_m()) {
            write!(
                out,
                "  {} {} ±{sigma:.2} m",
                printable(&node.id),
                point(position)
            )?;
        }
    }
    for body in &estimate.bodies {
        if let (Some(position), Some(sigma)) = (&body.position, body.sigma_m()) {
            let (id, position) = (printable(&body.id), point(position));
            write!(out, "  {id} {position} ±{sigma:.2} m")?;
        }
        if let (Some(heading), Some(sigma)) = (body.heading_deg, body.heading_sigma_deg) {
            write!(out, " heading {} ±{sigma:.1}°", figure(Some(heading), 1))?;
        }
    }
    for warning in &estimate.warnings {
        write!(out, "  [{}]", word(warning.code))?;
    }
    writeln!(out)
}

/// Writes a shorter line, to be read as it scrolls by: x and y only, and a body for its tags.
pub fn brief_line(out: &mut impl Write, estimate: &Estimate, network: &Network) -> Result<()> {
    write!(
        out,
        "round {:<4} {}",
        estimate.last_round,
        located(estimate)
    )?;
    let is_carried = |id: &NodeId| network.bodies.values().any(|b| b.tags.contains_key(id));
    for own in estimate.track_points() {
        if let Some([x, y, ..]) = own.position.as_deref()
            && (own.body || !is_carried(&own.id))
        {
            let [x, y] = [x, y].map(|&m| figure(Some(m), 1));
            write!(out, "  {} ({x:>4}, {y:>4})", printable(&own.id))?;
        }
        if own.heading_deg.is_some() {
            write!(out, " {:>4}°", figure(own.heading_deg, 0))?;
        }
    }
    writeln!(out)
}

fn count(estimate: &Estimate, status: Status) -> usize {
    let nodes = estimate.nodes.iter();
    nodes.filter(|node| node.status == status).count()
}

fn located(estimate: &Estimate) -> String {
    let (located, all) = (count(estimate, Status::Located), estimate.nodes.len());
    format!("{located} of {all} nodes located")
}

fn counts(estimate: &Estimate) -> String {
    let mut text = located(estimate);
    for status in [Status::Ambiguous, Status::Unlocatable] {
        if let count @ 1.. = count(estimate, status) {
            text += &format!(", {count} {}", word(status));
        }
    }
    text
}

fn heading(out: &mut impl Write, estimate: &Estimate) -> Result<()> {
    write!(out, "At round {}", estimate.last_round)?;
    if let Some(time) = estimate.time {
        write!(out, " ({time:.3})")?;
    }
    if let Some(id) = &estimate.reference_node {
        write!(out, ", with clocks relative to {}", printable(id))?;
    }
    writeln!(out, ".")
}

fn nodes(out: &mut impl Write, estimate: &Estimate, dimensions: usize) -> Result<()> {
    let axes = AXES.into_iter().take(dimensions);
    let has_clocks = estimate.nodes.iter().any(|node| node.clock.is_some());
    let figures: &[&str] = match estimate.assumed_flat {
        true => &["sigma xy (m)", "sigma z (m)"],
        false => &["sigma (m)"],
    };
    let clocks = ["skew (ppm)", "offset (s)"].into_iter();
    let header = ["node", "status"].into_iter().chain(axes);
    let header = header.chain(figures.iter().copied());
    let header = header.chain(clocks.filter(|_| has_clocks));
    let mut rows = vec![header.map(String::from).collect()];
    for node in sorted(estimate) {
        let mut status = word(node.status);
        for (is_so, note) in [
            (node.anchor, ", anchor"),
            (node.mobile, ", moving"),
            (node.stale, ", stale"),
        ] {
            status += if is_so { note } else { "" };
        }
        let mut row = vec![printable(&node.id), status];
        row.extend(coordinates(node.position.as_deref(), dimensions));
        if estimate.assumed_flat {
            row.extend([0..2, 2..3].map(|axes| figure(sigma_m(node, axes), 3)));
        } else {
            row.push(figure(node.sigma_m(), 3));
        }
        if has_clocks {
            row.push(figure(node.clock.map(|clock| clock.skew_ppm), 4));
            row.push(figure(node.clock.map(|clock| clock.offset_s), 10));
        }
        rows.push(row);
    }
    columns(out, "", &rows)
}

fn bodies(out: &mut impl Write, estimate: &Estimate, dimensions: usize) -> Result<()> {
    if estimate.bodies.is_empty() {
        return Ok(());
    }
    let axes = AXES.into_iter().take(dimensions);
    let figures = ["sigma (m)", "heading (°)", "sigma (°)"];
    let header = ["body", "status"].into_iter().chain(axes).chain(figures);
    let mut rows = vec![header.map(String::from).collect()];
    for body in &estimate.bodies {
        let stale = if body.stale { ", stale" } else { "" };
        let mut row = vec![printable(&body.id), word(body.status) + stale];
        row.extend(coordinates(body.position.as_deref(), dimensions));
        row.push(figure(body.sigma_m(), 3));
        row.extend([body.heading_deg, body.heading_sigma_deg].map(|degrees| figure(degrees, 1)));
        rows.push(row);
    }
    writeln!(out)?;
    columns(out, "", &rows)?;
    let reasons = estimate.bodies.iter();
    let reasons =
        reasons.filter_map(|body| Some(format!("{}: {}", body.id, body.reason.as_ref()?)));
    section(out, "Bodies in doubt", reasons)
}

fn coordinates(position: Option<&[f64]>, dimensions: usize) -> impl Iterator<Item = String> {
    (0..dimensions).map(move |axis| figure(position.and_then(|p| p.get(axis).copied()), 3))
}

/// The nodes as people sort them, with 2 before 10.
fn sorted(estimate: &Estimate) -> Vec<&NodeEstimate> {
    let mut nodes: Vec<_> = estimate.nodes.iter().collect();
    nodes.sort_by(|a, b| natural_order(a.id.as_str(), b.id.as_str()));
    nodes
}

fn sigma_m(node: &NodeEstimate, axes: Range<usize>) -> Option<f64> {
    let covariance = node.covariance.as_ref()?;
    let variances = axes.map(|axis| covariance.get(axis)?.get(axis));
    Some(variances.sum::<Option<f64>>()?.sqrt())
}

/// A line for each reason, with the nodes that share it.
fn doubts(estimate: &Estimate) -> impl Iterator<Item = String> {
    let mut groups: Vec<(String, Vec<String>)> = Vec::new();
    for node in sorted(estimate) {
        if node.status == Status::Located {
            continue;
        }
        let reason = node.reason.clone().unwrap_or_else(|| word(node.status));
        let name = match &node.rival_position {
            Some(rival) => format!("{} (could also be at {})", node.id, point(rival)),
            None => node.id.to_string(),
        };
        match groups.iter_mut().find(|(other, _)| *other == reason) {
            Some((_, names)) => names.push(name),
            None => groups.push((reason, vec![name])),
        }
    }
    let line = |(reason, names): (String, Vec<String>)| format!("{}: {reason}", names.join(", "));
    groups.into_iter().map(line)
}

/// The `listed` worst of them, with the antenna delays taken off their lengths.
fn suspect_links(
    out: &mut impl Write,
    estimate: &Estimate,
    network: &Network,
    listed: usize,
) -> Result<()> {
    let mut links: Vec<_> = estimate.links.iter().filter(|link| link.suspect).collect();
    if links.is_empty() {
        return Ok(());
    }
    links.sort_by(|a, b| (b.residual_m.unwrap_or(0.0)).total_cmp(&a.residual_m.unwrap_or(0.0)));
    let header = ["from", "to", "length (m)", "too long by (m)"];
    let mut rows = vec![header.map(String::from).to_vec()];
    for link in links.iter().take(listed) {
        let [a_m, b_m] = [&link.a, &link.b].map(|id| unstated_delay_m(estimate, network, id));
        let length_m = link.range_m.map(|range_m| range_m - a_m.midpoint(b_m));
        let [length, excess] = [length_m, link.residual_m].map(|m| figure(m, 2));
        rows.push(vec![printable(&link.a), printable(&link.b), length, excess]);
    }
    writeln!(out, "\nSuspect links, judged blocked or reflected")?;
    columns(out, "  ", &rows)?;
    match links.len().saturating_sub(listed) {
        0 => Ok(()),
        more => writeln!(out, "  and {more} more, which --details lists"),
    }
}

/// The part of a node's antenna delay that `range_m` still holds: the estimated less the stated.
/// `web/tables.js` reckons the same.
fn unstated_delay_m(estimate: &Estimate, network: &Network, id: &NodeId) -> f64 {
    let own_ns = network.nodes.get(id).and_then(|node| node.antenna_delay_ns);
    let stated_ns = own_ns.or(network.antenna_delay_ns).unwrap_or(0.0);
    let node = estimate.nodes.iter().find(|node| node.id == *id);
    let shared = estimate.antenna_delay.filter(|_| own_ns.is_none());
    let estimated = node.and_then(|node| node.antenna_delay).or(shared);
    estimated.map_or(0.0, |delay| delay.antenna_delay_ns - stated_ns) * 1e-9 * LIGHT_M_PER_S
}

fn ranks(estimate: &Estimate) -> String {
    let rigidity = &estimate.rigidity;
    let ranks = [
        ("clock", rigidity.clock),
        ("distance", rigidity.distance),
        ("joint", rigidity.joint),
    ];
    let ranks = ranks.map(|(kind, rank)| format!("{kind} {} of {}", rank.rank, rank.needed));
    let not = if rigidity.globally_rigid { "" } else { "not " };
    format!("Ranks: {}; {not}globally rigid.", ranks.join(", "))
}

/// Dotted keys, which unlike a `[table]` header do not capture the lines below them.
fn delays(out: &mut impl Write, estimate: &Estimate) -> Result<()> {
    let shared = estimate.antenna_delay.map(|delay| (String::new(), delay));
    let own = estimate.nodes.iter().filter_map(|node| {
        // A JSON string is a TOML one, but for DEL and the C1 controls, which JSON leaves bare.
        let key = serde_json::json!(node.id).to_string();
        let key: String = key.chars().map(toml_char).collect();
        Some((format!("nodes.{key}."), node.antenna_delay?))
    });
    let mut delays = shared.into_iter().chain(own).peekable();
    if delays.peek().is_some() {
        writeln!(
            out,
            "\n# Estimated antenna delays, to paste at the top of the network file."
        )?;
        writeln!(
            out,
            "# Where a node has a [nodes.ID] table there, put its value in that table."
        )?;
    }
    for (path, delay) in delays {
        let (value, sigma) = (figure(Some(delay.antenna_delay_ns), 3), delay.sigma_ns);
        writeln!(out, "{path}antenna_delay_ns = {value}  # ± {sigma:.3}")?;
    }
    Ok(())
}

fn toml_char(c: char) -> String {
    if c.is_control() {
        format!("\\u{:04x}", u32::from(c))
    } else {
        c.into()
    }
}

fn section(out: &mut impl Write, title: &str, items: impl Iterator<Item = String>) -> Result<()> {
    for (index, item) in items.enumerate() {
        if index == 0 {
            writeln!(out, "\n{title}")?;
        }
        paragraph(out, "  ", "    ", &item)?;
    }
    Ok(())
}

/// Wraps `text`, with `first` before its first line and `indent` before the others.
fn paragraph(out: &mut impl Write, first: &str, indent: &str, text: &str) -> Result<()> {
    let mut line = first.to_owned();
    for word in printable(text).split(' ') {
        if line.chars().count() + word.chars().count() > WIDTH {
            writeln!(out, "{}", line.trim_end())?;
            line = indent.into();
        }
        line = line + word + " ";
    }
    writeln!(out, "{}", line.trim_end())
}

/// Two columns of words set left, then figures set right.
fn columns(out: &mut impl Write, indent: &str, rows: &[Vec<String>]) -> Result<()> {
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
    let widths: Vec<_> = (0..rows[0].len()).filter_map(width).collect();
    for row in rows {
        for (column, (cell, &width)) in row.iter().zip(&widths).enumerate() {
            match column {
                0 => write!(out, "{indent}{cell:<width$}")?,
                1 => write!(out, "  {cell:<width$}")?,
                _ => write!(out, "  {cell:>width$}")?,
            }
        }
        writeln!(out)?;
    }
    Ok(())
}

fn figure(value: Option<f64>, decimals: usize) -> String {
    let Some(value) = value else {
        return NONE.into();
    };
    let text = format!("{value:.decimals$}");
    let is_zero = text.bytes().all(|byte| b"-0.".contains(&byte));
    if is_zero { text.replace('-', "") } else { text }
}

fn point(position: &[f64]) -> String {
    let coordinates: Vec<_> = position.iter().map(|&x| figure(Some(x), 2)).collect();
    format!("({})", coordinates.join(", "))
}

#[cfg(test)]
mod tests {
    use chronoloc_api::{AntennaDelay, BodyEstimate, LinkEstimate, read_network};

    use super::*;

    #[test]
    fn a_body_is_shown_with_its_heading() {
        let mut cart = BodyEstimate::new("cart".parse().unwrap());
        (cart.status, cart.position) = (Status::Located, Some(vec![1.0, -2.0]));
        cart.covariance = Some(vec![vec![0.0009, 0.0], vec![0.0, 0.0016]]);
        (cart.heading_deg, cart.heading_sigma_deg) = (Some(-90.0), Some(2.5));
        let mut estimate = Estimate::default();
        estimate.bodies.push(cart);
        let mut text = Vec::new();
        table(
            &mut text,
            &estimate,
            &read_network(b"dimensions = 2").unwrap(),
            false,
        )
        .unwrap();
        track_line(&mut text, &estimate).unwrap();
        let text = String::from_utf8(text).unwrap();
        let words = text.split_whitespace().collect::<Vec<_>>().join(" ");
        assert!(
            words.contains("cart located 1.000 -2.000 0.050 -90.0 2.5"),
            "{text}"
        );
        assert!(words.ends_with("cart (1.00, -2.00) ±0.05 m heading -90.0 ±2.5°"));
    }

    #[test]
    fn a_suspect_link_is_listed_without_its_antenna_delays() {
        // Node 1 has an estimate of its own, and node 2 has only the shared one.
        let mut estimate = Estimate::default();
        estimate.nodes = [1, 2].map(|id| NodeEstimate::new(id.into())).into();
        estimate.nodes[0].antenna_delay = Some(AntennaDelay::new(520.0, 0.1));
        estimate.antenna_delay = Some(AntennaDelay::new(500.0, 0.1));
        for (description, unstated_ns) in [
            ("", 510.0),
            ("antenna_delay_ns = 490", 20.0),
            ("nodes.2.antenna_delay_ns = 400", 260.0),
        ] {
            let mut link = LinkEstimate::new(1.into(), 2.into());
            (link.suspect, link.range_m) = (true, Some(7.0 + 0.2997 * unstated_ns));
            estimate.links = vec![link];
            let (network, mut text) = (read_network(description.as_bytes()).unwrap(), Vec::new());
            suspect_links(&mut text, &estimate, &network, 1).unwrap();
            let text = String::from_utf8(text).unwrap();
            assert!(text.contains(" 7.00 "), "{description}: {text}");
        }
    }
}
