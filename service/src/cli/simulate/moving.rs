//! The flags for what moves, and for how it ranges.

use chronoloc_simulator::{Blocking, Exchange, Motion, Role, Scene, Schedule, Style};
use clap::{ValueEnum, value_parser};

use super::up_to;

/// Three corners of a cart of 0.8 × 0.5 m.
const BODY_TAGS: [(&str, [f64; 3]); 3] = [
    ("a", [0.4, 0.25, 0.0]),
    ("b", [0.4, -0.25, 0.0]),
    ("c", [-0.4, 0.0, 0.0]),
];

#[derive(Clone, Copy, ValueEnum)]
enum Way {
    /// They never move
    Parked,
    /// They wait 1 to 5 s at each of their random points
    StopAndGo,
    /// They pass random points without stopping
    Waypoints,
    /// They zigzag
    SharpTurns,
    /// They leave the boards' reach for 20 s at a time
    LeavesAndReturns,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Scheme {
    /// Each board sends once a round, and all listen
    Broadcast,
    /// As broadcast, but the tags only send
    Blink,
    /// As broadcast, but the tags only listen
    Listen,
    /// Tags poll the still boards, which reply
    SingleSided,
    /// Tags poll the still boards, which reply twice
    SecondReply,
    /// Tags poll the still boards, and answer their replies
    DoubleSided,
    /// Tags report plain ranges to the still boards
    Ranges,
    /// As broadcast, but every other tag, from the first, reports plain ranges
    Mixed,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Moving tags")]
pub struct Moving {
    /// How tags and bodies move [default: tags lap an ellipse; bodies and swarms pass waypoints]
    #[arg(long, value_name = "NAME")]
    motion: Option<Way>,
    /// Their speed
    #[arg(long, value_name = "N", default_value = "1", value_parser = up_to(100.0), requires = "motion")]
    speed_m_s: f64,
    /// Their acceleration in turns, starts and stops; 29.4 is 3 g
    #[arg(long, value_name = "N", default_value = "1.5", value_parser = up_to(100.0), requires = "motion")]
    acceleration_m_s2: f64,
    /// In 3D they are from 1 m up to this much higher
    #[arg(long, value_name = "M", default_value = "0", value_parser = up_to(100.0), requires = "motion")]
    climb_m: f64,
    /// Carts that each carry three tags, and have a heading
    #[arg(long, value_name = "N", default_value = "0", value_parser = value_parser!(u8).range(..=100))]
    bodies: u8,
    /// Who sends what [default: double-sided in a hall, and broadcast elsewhere]
    #[arg(long, value_name = "NAME", conflicts_with = "two_way")]
    scheme: Option<Scheme>,
    /// Pairs that poll take turns, this many in a round [default: all]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..))]
    exchanges_per_round: Option<u16>,
    /// A tag polls only this many still boards, the nearest [default: all]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..))]
    nearest: Option<u16>,
    /// Share of polls of which nothing is recorded
    #[arg(long, value_name = "SHARE", default_value = "0", value_parser = up_to(1.0))]
    lost_exchanges: f64,
    /// Tags also poll each other
    #[arg(long)]
    tag_links: bool,
    /// Still boards also poll each other
    #[arg(long)]
    anchor_links: bool,
    /// Share of the time for which each link of a tag is blocked, for seconds on end
    #[arg(long, value_name = "SHARE", value_parser = up_to(1.0))]
    blocked: Option<f64>,
    /// Give the anchors' positions in the rounds, in place of the description
    #[arg(long)]
    pub stored_positions: bool,
}

impl Moving {
    pub fn motion(&self) -> Motion {
        let style = match self.motion {
            Some(Way::Parked) => Style::Parked,
            Some(Way::StopAndGo) => Style::StopAndGo,
            Some(Way::Waypoints) | None => Style::Waypoints,
            Some(Way::SharpTurns) => Style::SharpTurns,
            Some(Way::LeavesAndReturns) => Style::LeavesAndReturns,
        };
        Motion::new(style, self.speed_m_s, self.acceleration_m_s2).between(1.0, 1.0 + self.climb_m)
    }

    pub fn add_tag(&self, scene: &mut Scene, name: &str) {
        if self.motion.is_some() {
            scene.add_mover(name, self.motion());
        } else {
            scene.add_tag(name, Role::Full);
        }
    }

    /// Adds the bodies, and sets how all moving boards range.
    pub fn apply(&self, scene: &mut Scene) -> anyhow::Result<()> {
        anyhow::ensure!(
            !matches!(self.motion, Some(Way::LeavesAndReturns)) || scene.reach_m.is_finite(),
            "--motion leaves-and-returns needs --reach-m"
        );
        for number in 1..=self.bodies {
            let names = BODY_TAGS.map(|(letter, _)| format!("cart{number}{letter}"));
            let tags = [0, 1, 2].map(|tag| (names[tag].as_str(), BODY_TAGS[tag].1));
            scene.add_body(&format!("cart{number}"), &tags, self.motion());
        }
        let polling = &mut scene.polling;
        polling.per_round = self.exchanges_per_round.map(usize::from);
        (polling.nearest, polling.lost) = (self.nearest.map(usize::from), self.lost_exchanges);
        polling.tag_links |= self.tag_links;
        polling.anchor_links = self.anchor_links;
        scene.blocking = self.blocked.map(Blocking::new);
        if let Some(scheme) = self.scheme {
            scheme.apply(scene);
        }
        anyhow::ensure!(
            scene.schedule != Schedule::Polling
                || self.anchor_links
                || scene.boards.iter().any(|board| board.moves()),
            "no board would poll: add --tags, --bodies or --anchor-links"
        );
        Ok(())
    }

    pub fn gives_ranges(&self) -> bool {
        matches!(self.scheme, Some(Scheme::Ranges | Scheme::Mixed))
    }
}

impl Scheme {
    fn apply(self, scene: &mut Scene) {
        let exchange = match self {
            Self::SingleSided => Some(Exchange::SingleSided),
            Self::SecondReply => Some(Exchange::SecondReply),
            Self::DoubleSided => Some(Exchange::DoubleSided),
            Self::Ranges => Some(Exchange::Range),
            Self::Broadcast | Self::Blink | Self::Listen | Self::Mixed => None,
        };
        scene.schedule = exchange.map_or(Schedule::Broadcast, |_| Schedule::Polling);
        scene.polling.exchange = exchange.unwrap_or_default();
        let tags = scene.boards.iter_mut().filter(|board| board.moves());
        for (index, tag) in tags.enumerate() {
            tag.role = match self {
                Self::Blink => Role::Blinker,
                Self::Listen => Role::Listener,
                Self::Mixed if index % 2 == 0 => Role::Ranger,
                _ => Role::Full,
            };
        }
    }
}
