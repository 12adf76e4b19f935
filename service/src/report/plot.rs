//! An estimate as an SVG drawing, to scale, from above and in 3D also from the side.

use std::{
    collections::HashMap,
    io::{Result, Write},
};

use chronoloc_api::{Estimate, NodeEstimate, NodeId, Status};

use super::printable;

const WIDTH: f64 = 900.0;
const MARGIN: f64 = 60.0;
const MOST_HEIGHT: f64 = 640.0;
/// With more nodes than this, names would hide the layout. Each node keeps its tooltip.
const NAMED_NODES: usize = 120;
/// The most unlocatable nodes that the legend names.
const NAMED_LOST: usize = 10;
/// The root of the 95th percentile of χ² with two degrees of freedom.
const SIGMAS_95: f64 = 2.448;

const STYLE: &str = "text{font:13px sans-serif;fill:#1f2933}.title{font-weight:bold;font-size:15px}\
    .tick{font-size:11px;fill:#616e7c}.grid{stroke:#e4e7eb}.link{stroke:#9aa5b1;stroke-opacity:.6}\
    .suspect{stroke:#c62828;stroke-width:2.5;stroke-dasharray:2 4}\
    .suggested{stroke:#2e7d32;stroke-width:2;stroke-dasharray:9 5}\
    .error{fill:#1565c0;fill-opacity:.12;stroke:#1565c0;stroke-opacity:.5}\
    .node{fill:#1565c0}.anchor{fill:#1f2933}.ambiguous{fill:#b45309}\
    .rival{fill:none;stroke:#b45309;stroke-width:1.5;stroke-dasharray:3 2}";

/// A text's class, and the part of it that lies at its point.
type Lettering = [&'static str; 2];
const TITLE: Lettering = ["title", "start"];
const NAME: Lettering = ["name", "start"];
const TICK_BELOW: Lettering = ["tick", "middle"];
const TICK_BESIDE: Lettering = ["tick", "end"];

/// One view: x across, and one other axis up.
struct View {
    up: usize,
    /// The metres shown, across and up.
    ranges: [[f64; 2]; 2],
    pixels_per_m: f64,
    top: f64,
}

/// Writes `estimate` as an SVG document.
pub fn plot(out: &mut impl Write, estimate: &Estimate, dimensions: usize) -> Result<()> {
    let ranges = [0, 1, 2].map(|axis| range(estimate, axis));
    let span = |axis: usize| ranges[axis][1] - ranges[axis][0];
    let fit = |axis| MOST_HEIGHT / span(axis);
    let pixels_per_m = (1..dimensions)
        .map(fit)
        .fold((WIDTH - 2.0 * MARGIN) / span(0), f64::min);
    let mut bottom = 0.0;
    let mut views = Vec::new();
    for up in 1..dimensions {
        let top = bottom + MARGIN;
        bottom = top + span(up) * pixels_per_m;
        views.push(View {
            up,
            ranges: [ranges[0], ranges[up]],
            pixels_per_m,
            top,
        });
    }
    let height = (bottom + 2.0 * MARGIN).ceil();
    writeln!(
        out,
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" viewBox="0 0 {WIDTH} {height}">
<title>Estimated layout</title><style>{STYLE}</style><rect width="100%" height="100%" fill="white"/>"#
    )?;
    for view in views {
        view.grid(out)?;
        view.links(out, estimate)?;
        for node in &estimate.nodes {
            view.node(out, node, estimate.nodes.len() <= NAMED_NODES)?;
        }
    }
    legend(out, estimate, bottom + MARGIN)?;
    writeln!(out, "</svg>")
}

/// What to show of one axis: every position and rival, with some room around.
fn range(estimate: &Estimate, axis: usize) -> [f64; 2] {
    let points = estimate
        .nodes
        .iter()
        .flat_map(|node| node.position.iter().chain(&node.rival_position));
    let values = points.filter_map(|point| point.get(axis).copied());
    let [low, high] = values
        .map(|x| [x, x])
        .reduce(|a, b| [a[0].min(b[0]), a[1].max(b[1])])
        .unwrap_or_default();
    let variances = estimate
        .nodes
        .iter()
        .filter_map(|node| node.covariance.as_ref()?.get(axis)?.get(axis));
    let error = SIGMAS_95 * variances.copied().fold(0.0, f64::max).sqrt();
    // One very doubtful node must not shrink the rest to a dot.
    let room = (0.08 * (high - low)).max(error.clamp(0.5, 3.0));
    [low - room, high + room]
}

impl View {
    fn x(&self, metres: f64) -> f64 {
        let [left, right] = self.ranges[0];
        WIDTH / 2.0 + (metres - left.midpoint(right)) * self.pixels_per_m
    }

    fn y(&self, metres: f64) -> f64 {
        self.top + (self.ranges[1][1] - metres) * self.pixels_per_m
    }

    fn place(&self, position: Option<&Vec<f64>>) -> Option<[f64; 2]> {
        Some([
            self.x(*position?.first()?),
            self.y(*position?.get(self.up)?),
        ])
    }

    fn grid(&self, out: &mut impl Write) -> Result<()> {
        let [[left, right], [low, high]] = self.ranges;
        let title = [
            "From above: x across, y up",
            "From the side: x across, z up",
        ][self.up - 1];
        let title = format!("{title}, in metres");
        text(out, TITLE, [self.x(left), self.top - 12.0], &title)?;
        // The least of 1, 2 or 5 times a power of ten that keeps lines 50 pixels apart.
        let least = 50.0 / self.pixels_per_m;
        let power = 10f64.powf(least.log10().floor());
        let step = power
            * [1.0, 2.0, 5.0]
                .into_iter()
                .find(|n| n * power >= least)
                .unwrap_or(10.0);
        let ticks = |from: f64, to: f64| {
            ((from / step).ceil() as i64..=(to / step).floor() as i64)
                .take(100)
                .map(|n| n as f64 * step)
        };
        let label = |metres: f64| format!("{metres:.*}", (-step.log10().floor()).max(0.0) as usize);
        let [foot, head] = [low, high].map(|metres| self.y(metres));
        for metres in ticks(left, right) {
            let x = self.x(metres);
            line(out, "grid", [x, foot], [x, head])?;
            text(out, TICK_BELOW, [x, foot + 14.0], &label(metres))?;
        }
        let [start, end] = [left, right].map(|metres| self.x(metres));
        for metres in ticks(low, high) {
            let y = self.y(metres);
            line(out, "grid", [start, y], [end, y])?;
            text(out, TICK_BESIDE, [start - 6.0, y + 4.0], &label(metres))?;
        }
        Ok(())
    }

    fn links(&self, out: &mut impl Write, estimate: &Estimate) -> Result<()> {
        let placed = estimate
            .nodes
            .iter()
            .filter_map(|n| Some((&n.id, self.place(n.position.as_ref())?)));
        let places: HashMap<&NodeId, _> = placed.collect();
        let heard = |suspect, class| {
            let links = estimate
                .links
                .iter()
                .filter(move |link| link.suspect == suspect);
            links.map(move |link| (class, &link.a, &link.b))
        };
        let suggested = estimate
            .rigidity
            .suggested_links
            .iter()
            .filter(|link| {
                !link
                    .iter()
                    .any(|id| estimate.rigidity.passive_nodes.contains(id))
            })
            .map(|[a, b]| ("suggested", a, b));
        for (class, a, b) in heard(false, "link")
            .chain(heard(true, "suspect"))
            .chain(suggested)
        {
            if let (Some(&a), Some(&b)) = (places.get(a), places.get(b)) {
                line(out, class, a, b)?;
            }
        }
        Ok(())
    }

    fn node(&self, out: &mut impl Write, node: &NodeEstimate, is_named: bool) -> Result<()> {
        let Some([x, y]) = self.place(node.position.as_ref()) else {
            return Ok(());
        };
        writeln!(out, "<g><title>{}</title>", escaped(node.id.as_str()))?;
        if let Some([major, minor, degrees]) = self.ellipse(node) {
            let turn = format!("translate({x:.1} {y:.1}) rotate({degrees:.1})");
            writeln!(
                out,
                r#"<ellipse class="error" rx="{major:.1}" ry="{minor:.1}" transform="{turn}"/>"#
            )?;
        }
        let class = match node.status {
            Status::Ambiguous => "ambiguous",
            _ if node.anchor => "anchor",
            _ => "node",
        };
        marker(out, class, [x, y])?;
        let rival = self.place(node.rival_position.as_ref());
        rival.map(|rival| marker(out, "rival", rival)).transpose()?;
        if is_named {
            let note = if node.stale { " (stale)" } else { "" };
            text(out, NAME, [x + 8.0, y - 8.0], &format!("{}{note}", node.id))?;
            if let Some([x, y]) = rival {
                text(out, NAME, [x + 8.0, y - 8.0], &format!("{}?", node.id))?;
            }
        }
        writeln!(out, "</g>")
    }

    /// The half axes in pixels and the turn in degrees, from the eigenvectors of the 2 × 2 block.
    fn ellipse(&self, node: &NodeEstimate) -> Option<[f64; 3]> {
        let entry =
            |row: usize, column: usize| node.covariance.as_ref()?.get(row)?.get(column).copied();
        let (a, b, c) = (entry(0, 0)?, entry(0, self.up)?, entry(self.up, self.up)?);
        let (mean, spread) = ((a + c) / 2.0, ((a - c) / 2.0).hypot(b));
        let radius = |variance: f64| SIGMAS_95 * variance.max(0.0).sqrt() * self.pixels_per_m;
        // SVG's y points down, which reverses the turn.
        Some([
            radius(mean + spread),
            radius(mean - spread),
            -(2.0 * b).atan2(a - c).to_degrees() / 2.0,
        ])
    }
}

fn legend(out: &mut impl Write, estimate: &Estimate, y: f64) -> Result<()> {
    let mut x = MARGIN;
    for (class, label) in [
        ("node", "node"),
        ("anchor", "anchor"),
        ("ambiguous", "ambiguous"),
        ("rival", "its rival"),
        ("error", "95 % region"),
        ("suspect", "suspect link"),
        ("suggested", "suggested link"),
    ] {
        match class {
            "suspect" | "suggested" => line(out, class, [x - 12.0, y], [x + 12.0, y])?,
            _ => marker(out, class, [x, y])?,
        }
        text(out, NAME, [x + 16.0, y + 4.0], label)?;
        x += 46.0 + 7.0 * label.len() as f64;
    }
    let lost: Vec<_> = estimate
        .nodes
        .iter()
        .filter(|n| n.position.is_none())
        .map(|n| n.id.as_str())
        .collect();
    if lost.is_empty() {
        return Ok(());
    }
    let (named, others) = lost.split_at(lost.len().min(NAMED_LOST));
    let mut note = format!("Unlocatable, so not drawn: {}", named.join(", "));
    if !others.is_empty() {
        note += &format!(" and {} more", others.len());
    }
    text(out, NAME, [MARGIN - 6.0, y + 30.0], &note)
}

/// Shape as well as colour tells the kinds apart.
fn marker(out: &mut impl Write, class: &str, [x, y]: [f64; 2]) -> Result<()> {
    match class {
        "anchor" => writeln!(
            out,
            r#"<path class="{class}" d="M{x:.1} {y:.1}m-5-5h10v10h-10z"/>"#
        ),
        "ambiguous" | "rival" => writeln!(
            out,
            r#"<path class="{class}" d="M{x:.1} {y:.1}m0-7l7 7-7 7-7-7z"/>"#
        ),
        _ => {
            let radius = if class == "error" { 9 } else { 4 };
            writeln!(
                out,
                r#"<circle class="{class}" cx="{x:.1}" cy="{y:.1}" r="{radius}"/>"#
            )
        }
    }
}

fn line(out: &mut impl Write, class: &str, [x1, y1]: [f64; 2], [x2, y2]: [f64; 2]) -> Result<()> {
    writeln!(
        out,
        r#"<line class="{class}" x1="{x1:.1}" y1="{y1:.1}" x2="{x2:.1}" y2="{y2:.1}"/>"#
    )
}

fn text(out: &mut impl Write, kind: Lettering, [x, y]: [f64; 2], words: &str) -> Result<()> {
    let ([class, anchor], words) = (kind, escaped(words));
    writeln!(
        out,
        r#"<text class="{class}" x="{x:.1}" y="{y:.1}" text-anchor="{anchor}">{words}</text>"#
    )
}

fn escaped(text: &str) -> String {
    printable(text)
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_ellipse_lies_along_the_direction_of_doubt() {
        let view = View {
            up: 1,
            ranges: [[0.0, 1.0]; 2],
            pixels_per_m: 1.0 / SIGMAS_95,
            top: 0.0,
        };
        let mut node = NodeEstimate::new(1.into());
        // Standard deviations of 3 along x = y, and 1 across it.
        node.covariance = Some(vec![vec![5.0, 4.0], vec![4.0, 5.0]]);
        for (got, expected) in view
            .ellipse(&node)
            .unwrap()
            .into_iter()
            .zip([3.0, 1.0, -45.0])
        {
            assert!((got - expected).abs() < 1e-9, "{got} is not {expected}");
        }
    }
}
