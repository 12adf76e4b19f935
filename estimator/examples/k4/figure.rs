//! A grid of small plots, as SVG.

const CELL: [f64; 2] = [330.0, 290.0];
const PLOT: [f64; 2] = [255.0, 205.0];
/// Start, the paper's estimate, truth, and ours: each one's name and mark.
const MARKS: [(&str, &str); 4] = [
    (
        "start of the descent",
        r##"<path d="M0-6 6 0 0 6-6 0z" fill="#999""##,
    ),
    (
        "end of the descent",
        r##"<path d="M0-6 6 5H-6z" fill="#d55e00""##,
    ),
    ("truth", r##"<circle r="8" fill="none" stroke="#222""##),
    (
        "Chronoloc, from no start",
        r##"<path d="M-5-5 5 5M-5 5 5-5" stroke="#0072b2" stroke-width="2""##,
    ),
];

#[derive(Default)]
pub struct Figure(String);

impl Figure {
    fn mark(&mut self, kind: usize, [x, y]: [f64; 2]) {
        self.0 += &format!(
            "{} transform=\"translate({x:.1} {y:.1})\"/>\n",
            MARKS[kind].1
        );
    }

    fn text(&mut self, [x, y]: [f64; 2], anchor: &str, text: &str) {
        self.0 +=
            &format!("<text x=\"{x:.0}\" y=\"{y:.0}\" text-anchor=\"{anchor}\">{text}</text>\n");
    }

    /// Draws a frame whose axes run over `ranges`, and returns the map into it.
    fn frame(
        &mut self,
        cell: [u8; 2],
        title: &str,
        axes: [&str; 2],
        ranges: [[f64; 2]; 2],
        label: fn(f64) -> String,
    ) -> impl Fn([f64; 2]) -> [f64; 2] + use<> {
        let [left, top] = [
            60.0 + CELL[0] * f64::from(cell[0]),
            36.0 + CELL[1] * f64::from(cell[1]),
        ];
        let [right, bottom] = [left + PLOT[0], top + PLOT[1]];
        self.0 += &format!(
            "<path d=\"M{left} {top}H{right}V{bottom}H{left}z\" fill=\"none\" stroke=\"#bbb\"/>\n"
        );
        self.text(
            [left, top - 10.0],
            "start",
            &format!("<tspan font-weight=\"bold\">{title}</tspan>"),
        );
        self.text([(left + right) / 2.0, bottom + 16.0], "middle", axes[0]);
        self.0 += &format!(
            "<text transform=\"translate({} {})rotate(-90)\" text-anchor=\"middle\">{}</text>\n",
            left - 8.0,
            (top + bottom) / 2.0,
            axes[1]
        );
        self.text([left, bottom + 16.0], "start", &label(ranges[0][0]));
        self.text([right, bottom + 16.0], "end", &label(ranges[0][1]));
        self.text([left - 5.0, bottom], "end", &label(ranges[1][0]));
        self.text([left - 5.0, top + 10.0], "end", &label(ranges[1][1]));
        move |point| {
            let [x, y] = [0, 1].map(|axis| {
                ((point[axis] - ranges[axis][0]) / (ranges[axis][1] - ranges[axis][0]))
                    .clamp(0.0, 1.0)
            });
            [left + PLOT[0] * x, bottom - PLOT[1] * y]
        }
    }

    /// `sets` holds the nodes for each of `MARKS`.
    pub fn nodes(
        &mut self,
        cell: [u8; 2],
        title: &str,
        axes: [&str; 2],
        sets: &[Vec<Vec<f64>>; 4],
    ) {
        let ranges = [0, 1].map(|axis| {
            let [low, high] = [f64::min, f64::max].map(|pick| {
                sets.iter()
                    .flatten()
                    .map(|point| point[axis])
                    .reduce(pick)
                    .unwrap_or(0.0)
            });
            [low - 0.1 * (high - low), high + 0.1 * (high - low)]
        });
        let place = self.frame(cell, title, axes, ranges, |value| format!("{value:.2}"));
        for (kind, set) in sets.iter().enumerate() {
            set.iter()
                .for_each(|point| self.mark(kind, place([point[0], point[1]])));
        }
    }

    /// Each link's error over the descent's steps, and after ours.
    pub fn errors(
        &mut self,
        cell: [u8; 2],
        title: &str,
        history: &[(u32, Vec<f64>)],
        ours: (u64, Vec<f64>),
    ) {
        let place = self.frame(
            cell,
            title,
            ["steps", "metres"],
            [[0.0, 3.0], [-6.0, 1.0]],
            |power| format!("{}", 10f64.powf(power)),
        );
        for (link, our_m) in ours.1.iter().enumerate() {
            let points = history
                .iter()
                .map(|(step, errors)| place([f64::from(*step).log10(), errors[link].log10()]));
            let points: Vec<String> = points.map(|[x, y]| format!("{x:.0},{y:.0}")).collect();
            self.0 += &format!(
                "<polyline points=\"{}\" fill=\"none\" stroke=\"#d55e00\"/>\n",
                points.join(" ")
            );
            self.mark(3, place([(ours.0 as f64).log10(), our_m.log10()]));
        }
        self.text(
            place([(ours.0 as f64).log10() - 0.15, -5.0]),
            "end",
            &format!("{} steps", ours.0),
        );
    }

    pub fn finish(mut self) -> String {
        for (kind, (name, _)) in MARKS.iter().enumerate() {
            self.mark(kind, [75.0, 70.0 + 30.0 * kind as f64]);
            self.text([95.0, 74.0 + 30.0 * kind as f64], "start", name);
        }
        format!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 {} {}\" font-family=\"sans-serif\" font-size=\"12\">\n\
             <rect width=\"100%\" height=\"100%\" fill=\"#fff\"/>\n{}</svg>",
            3.0 * CELL[0],
            2.0 * CELL[1],
            self.0
        )
    }
}
