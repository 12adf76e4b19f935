//! A layout of boards that is not yet built, and how well it would work.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{
    NetworkError, NodeId,
    check::{lengths, require, within},
};

/// These two bound the work of one forecast.
const MOST_BOARDS: usize = 250;
const MOST_CELLS: usize = 200;

/// Where still boards would go, and what is assumed of the radios.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Plan {
    /// Each board's x, y and optionally its height, which is otherwise the tag's. At most 250.
    pub boards: BTreeMap<NodeId, Vec<f64>>,
    /// The lowest and the highest corner of the floor, as x and y. By default, the box round the boards.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub area_m: Option<[[f64; 2]; 2]>,
    /// Cells along the floor's longer side, 1 to 200; 80 by default.
    pub cells: usize,
    /// The height at which tags move; 1 by default. It is taken to be stated, as the boards' are.
    pub tag_height_m: f64,
    /// Boards further apart do not hear each other; 30 by default.
    pub reach_m: f64,
    /// Lasting error of a clear link, one sigma, as in a network's description; 0.1 by default.
    pub link_bias_m: f64,
    /// Whether the boards' positions will be stated, as by default. Otherwise they survey themselves.
    pub surveyed: bool,
    /// Whether tags only send or only listen (TDoA). By default they range both ways.
    pub one_way: bool,
}

/// How well a [`Plan`] would work, if every link within reach is clear.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Forecast {
    /// A tag's error across the floor.
    pub grid: ErrorGrid,
    /// The same in three figures.
    pub coverage: Coverage,
    /// How the boards would do with no position stated.
    pub self_survey: SelfSurvey,
    /// Where one more board helps most; null if no place does.
    pub next_board: Option<NextBoard>,
    /// The findings, in plain sentences.
    pub advice: Vec<String>,
}

/// The root mean square error in x and y of a tag at the middle of each cell.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct ErrorGrid {
    /// The floor's lowest corner.
    pub origin_m: [f64; 2],
    /// A cell's size in x and y.
    pub step_m: [f64; 2],
    /// Rows from low y to high y. Null where a tag has no position, or a mirror image fits too.
    pub sigma_m: Vec<Vec<Option<f64>>>,
}

/// A tag's error over the part of the floor on which it has a position.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Coverage {
    /// That part, from 0 to 1.
    pub covered_share: f64,
    /// Null if it is empty.
    pub median_m: Option<f64>,
    /// Nine tenths of it are at least this good.
    pub p90_m: Option<f64>,
}

/// What the links between the boards, and their heights, say of their positions.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct SelfSurvey {
    /// Whether they allow one layout only.
    pub possible: bool,
    /// If so, each board's root mean square error in x and y, after the best rigid alignment.
    pub sigma_m: BTreeMap<NodeId, f64>,
}

/// The best place for one more board.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct NextBoard {
    /// Its x and y, and the others' mean height.
    pub position: Vec<f64>,
    /// What the layout would give with it.
    pub coverage: Coverage,
}

impl Default for Plan {
    fn default() -> Self {
        Self {
            boards: BTreeMap::new(),
            area_m: None,
            cells: 80,
            tag_height_m: 1.0,
            reach_m: 30.0,
            link_bias_m: 0.1,
            surveyed: true,
            one_way: false,
        }
    }
}

impl Plan {
    /// Checks the ranges of the values.
    ///
    /// # Errors
    /// The first value at fault.
    pub fn validate(&self) -> Result<(), NetworkError> {
        let count = self.boards.len();
        require((1..=MOST_BOARDS).contains(&count), &["boards"], || {
            format!("a plan has 1 to {MOST_BOARDS} boards, and this one has {count}")
        })?;
        for (id, position) in &self.boards {
            let path = ["boards", id.as_str()];
            require((2..=3).contains(&position.len()), &path, || {
                "give x, y and optionally the height".into()
            })?;
            lengths(position, &path)?;
        }
        if let Some([low, high]) = self.area_m {
            lengths([low, high].as_flattened(), &["area_m"])?;
            require(low[0] < high[0] && low[1] < high[1], &["area_m"], || {
                "the second corner must be right of the first, and above it".into()
            })?;
        }
        within(self.cells as f64, 1.0..=MOST_CELLS as f64, &["cells"])?;
        lengths(&[self.tag_height_m], &["tag_height_m"])?;
        within(self.reach_m, 0.1..=1e4, &["reach_m"])?;
        within(self.link_bias_m, 0.0..=10.0, &["link_bias_m"])
    }
}
