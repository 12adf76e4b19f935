//! An estimate as text.

use std::io::{Result, Write};

use chronoloc_api::{Estimate, Frame, NodeEstimate, Status, StopReason};

use super::{printable, word};

/// Prose wraps at this column.
const WIDTH: usize = 100;
const NONE: &str = "-";
const AXES: [&str; 3] = ["x (m)", "y (m)", "z (m)"];

/// Writes everything that a user needs of `estimate`.
pub fn table(out: &mut impl Write, estimate: &Estimate, dimensions: usize) -> Result<()> {
    heading(out, estimate)?;
    writeln!(out)?;
    nodes(out, estimate, dimensions)?;
    bodies(out, estimate, dimensions)?;
    section(
        out,
        "Nodes in doubt",
        estimate.nodes.iter().filter_map(doubt),
    )?;
    suspect_links(out, estimate)?;
    let warnings = estimate.warnings.iter();
    section(
        out,
        "Warnings",
        warnings.map(|w| format!("{}: {}", word(w.code), w.message)),
    )?;
    section(
        out,
        "Rigidity",
        std::iter::once(ranks(estimate)).chain(estimate.rigidity.advice.clone()),
    )?;
    delays(out, estimate)?;
    let solver = estimate.solver;
    let ending = match solver.stop_reason {
        StopReason::Converged => "converged".into(),
        other => format!("stopped ({})", word(other)),
    };
    writeln!(
        out,
        "\nMethod {} {ending} after {} steps in {:.3} s, using {} receptions and rejecting {}.",
        word(solver.method),
        solver.iterations,
        solver.seconds,
        solver.receptions_used,
        solver.receptions_rejected
    )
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

fn counts(estimate: &Estimate) -> String {
    let count = |status| {
        estimate
            .nodes
            .iter()
            .filter(|node| node.status == status)
            .count()
    };
    let mut text = format!(
        "{} of {} nodes located",
        count(Status::Located),
        estimate.nodes.len()
    );
    for status in [Status::Ambiguous, Status::Unlocatable] {
        if count(status) > 0 {
            text += &format!(", {} {}", count(status), word(status));
        }
    }
    text
}

fn heading(out: &mut impl Write, estimate: &Estimate) -> Result<()> {
    write!(out, "{} at round {}", counts(estimate), estimate.last_round)?;
    match estimate.time {
        Some(time) => writeln!(out, " ({time:.3}).")?,
        None => writeln!(out, ".")?,
    }
    let frame = match estimate.frame {
        Frame::Anchored => "The anchors fix the axes.",
        Frame::PartlyAnchored => "The layout can still turn about its anchors.",
        _ => "With no anchors, the shape is measured and the axes are a choice.",
    };
    match &estimate.reference_node {
        Some(id) => writeln!(out, "{frame} Clocks are relative to {}.", printable(id)),
        None => writeln!(out, "{frame}"),
    }
}

fn nodes(out: &mut impl Write, estimate: &Estimate, dimensions: usize) -> Result<()> {
    let axes = AXES.into_iter().take(dimensions);
    let figures = ["sigma (m)", "skew (ppm)", "offset (s)"];
    let header = ["node", "status"].into_iter().chain(axes).chain(figures);
    let mut rows = vec![header.map(String::from).collect()];
    for node in &estimate.nodes {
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
        row.push(figure(node.sigma_m(), 3));
        row.push(figure(node.clock.map(|clock| clock.skew_ppm), 4));
        row.push(figure(node.clock.map(|clock| clock.offset_s), 10));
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

fn doubt(node: &NodeEstimate) -> Option<String> {
    if node.status == Status::Located {
        return None;
    }
    let mut text = format!(
        "{}: {}",
        node.id,
        node.reason.clone().unwrap_or_else(|| word(node.status))
    );
    if let Some(rival) = &node.rival_position {
        text = format!(
            "{}. It could also be at {}.",
            text.trim_end_matches('.'),
            point(rival)
        );
    }
    Some(text)
}

fn suspect_links(out: &mut impl Write, estimate: &Estimate) -> Result<()> {
    let mut rows = vec![
        ["from", "to", "range (m)", "too long by (m)"]
            .map(String::from)
            .to_vec(),
    ];
    for link in estimate.links.iter().filter(|link| link.suspect) {
        let (a, b) = (printable(&link.a), printable(&link.b));
        rows.push(vec![
            a,
            b,
            figure(link.range_m, 2),
            figure(link.residual_m, 2),
        ]);
    }
    if rows.len() == 1 {
        return Ok(());
    }
    writeln!(out, "\nSuspect links, judged blocked or reflected")?;
    columns(out, "  ", &rows)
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
        let mut line = String::from(" ");
        for word in printable(item).split(' ') {
            if line.chars().count() + word.chars().count() >= WIDTH {
                writeln!(out, "{line}")?;
                line = "   ".into();
            }
            line = line + " " + word;
        }
        writeln!(out, "{line}")?;
    }
    Ok(())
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
    use chronoloc_api::BodyEstimate;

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
        table(&mut text, &estimate, 2).unwrap();
        track_line(&mut text, &estimate).unwrap();
        let text = String::from_utf8(text).unwrap();
        let words = text.split_whitespace().collect::<Vec<_>>().join(" ");
        assert!(
            words.contains("cart located 1.000 -2.000 0.050 -90.0 2.5"),
            "{text}"
        );
        assert!(words.ends_with("cart (1.00, -2.00) ±0.05 m heading -90.0 ±2.5°"));
    }
}
