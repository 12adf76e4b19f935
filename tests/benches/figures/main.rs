//! The figures of `docs/performance.md`, from the real programs on loopback.
//!
//! `cargo bench -p chronoloc-tests` runs every part in about half an hour, and
//! `… -- PART…` runs some. The load comes from this process, on the same cores as the service.
//! Databases go in `TMPDIR`, which should be on the disk of interest.

mod batch;
mod doubt;
mod history;
mod latency;
mod load;
mod measure;
mod relay;
mod replicas;
mod rigidity;
mod round;
mod tags;
mod walks;

const PARTS: [(&str, fn()); 18] = [
    ("rigidity", rigidity::run),
    ("ceres", batch::against_ceres),
    ("ceres-real", batch::against_robust_ceres),
    ("growth", batch::growth),
    ("gtsam", walks::against_gtsam),
    ("long-walk", walks::growth),
    ("memory", walks::memory),
    ("round", round::run),
    ("latency", latency::run),
    ("doubt", doubt::run),
    ("history", history::run),
    ("bridge", round::bridge),
    ("relay", relay::run),
    ("load", load::hold),
    ("full", load::fill),
    ("replicas", replicas::run),
    ("tags", tags::hold),
    ("tags-full", tags::fill),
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
