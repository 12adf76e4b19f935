//! The figures of `docs/performance.md`, from the real programs on loopback.
//!
//! `cargo bench -p chronoloc-tests` runs every part in about five minutes, and
//! `… -- PART…` runs some. The load comes from this process, on the same cores as the service.
//! Databases go in `TMPDIR`, which should be on the disk of interest.

mod batch;
mod history;
mod latency;
mod load;
mod measure;
mod rigidity;
mod round;

const PARTS: [(&str, fn()); 9] = [
    ("rigidity", rigidity::run),
    ("ceres", batch::against_ceres),
    ("growth", batch::growth),
    ("round", round::run),
    ("latency", latency::run),
    ("history", history::run),
    ("bridge", round::bridge),
    ("load", load::hold),
    ("full", load::fill),
];

fn main() {
    // `cargo test --all-targets` runs this too, unoptimised and without the flag.
    if !std::env::args().any(|argument| argument == "--bench") {
        return;
    }
    let wanted: Vec<_> = std::env::args()
        .skip(1)
        .filter(|name| !name.starts_with('-'))
        .collect();
    let names = PARTS.map(|part| part.0);
    assert!(
        wanted.iter().all(|name| names.contains(&name.as_str())),
        "the parts are {names:?}"
    );
    for (name, run) in PARTS {
        if wanted.is_empty() || wanted.iter().any(|wanted| wanted == name) {
            println!("\n{name}");
            run();
        }
    }
}
