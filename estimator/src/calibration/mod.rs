//! Lays out the still nodes from the observations, and says how sure that is.
//!
//! Positions, antenna delays and the clock terms that links leave open are fitted together. The
//! steps are: keep the rigid core, search for its minima, check the description, bring in the
//! keyframes where they help, withhold what is too uncertain, and choose the axes.

mod axes;
mod biases;
mod builder;
mod checks;
mod fit;
mod keyframes;
mod observability;
mod record;
mod schedule;

use std::cell::Cell;

pub(crate) use axes::Earlier;
use builder::Recipe;
use fit::{Fit, build_core, may_be_flat};
pub(crate) use keyframes::Keyframes;
pub(crate) use schedule::Schedule;

use crate::{
    observations::{LinkKind, Observations, StampFault},
    params::{FLAT_THICKNESS_M, MOST_ASYMMETRY_M, MOST_KEYFRAMES, SEARCH_KEYFRAMES},
    site::Site,
    snapshot::Snapshot,
    solution::{Place, Placement, Solution, Unplaced},
    stats::median,
};

/// Each pass but the last withholds some nodes.
const MOST_PASSES: usize = 8;
/// Larger layouts have links enough of their own, and take keyframes only to place a node.
const MOST_NODES_IN_DOUBT: usize = 40;

pub(crate) struct Inputs<'a> {
    pub site: &'a Site,
    pub observations: &'a Observations,
    pub keyframes: &'a [Snapshot],
    pub earlier: &'a Earlier,
    /// The share of a full search's budget to spend.
    pub effort: f64,
    spent: Cell<(usize, u64)>,
}

impl<'a> Inputs<'a> {
    pub fn new(
        site: &'a Site,
        observations: &'a Observations,
        keyframes: &'a [Snapshot],
        earlier: &'a Earlier,
    ) -> Self {
        Self {
            site,
            observations,
            keyframes,
            earlier,
            effort: 1.0,
            spent: Cell::default(),
        }
    }

    fn spend(&self, work: usize, steps: u64) {
        let (all_work, all_steps) = self.spent.get();
        self.spent.set((all_work + work, all_steps + steps));
    }
}

pub(crate) fn calibrate(inputs: &Inputs) -> Solution {
    let (admitted, placements) = admit(inputs);
    let mut solution = Solution {
        clock_s: inputs.observations.clock_s,
        has_vertical: true,
        placements,
        ..Solution::default()
    };
    let mut recipe = Recipe {
        is_included: admitted.clone(),
        ..Recipe::default()
    };
    solution.walk.is_needed = needs_keyframes(inputs, &mut recipe);
    let mut fit = fit_site(inputs, &mut recipe);
    if let Some(amendments) = fit
        .as_ref()
        .filter(|fit| !fit.posterior.is_solved || recipe.is_survey)
        .and_then(|fit| checks::amend(inputs, &recipe, fit))
    {
        for place in solution
            .placements
            .iter_mut()
            .flat_map(|own| &mut own.place)
        {
            place.point *= amendments.scale();
        }
        for &node in &amendments.released {
            solution.placements[node].place = Err(Unplaced::Loose);
        }
        (recipe.amendments, recipe.is_included) = (amendments, admitted);
        fit = fit_site(inputs, &mut recipe);
    }
    for _ in 0..MOST_PASSES {
        let Some(found) = fit else { break };
        solution.has_rates |= found.graph.has_rates();
        let mut found = with_keyframes(inputs, &mut recipe, found);
        // A node too uncertain to report would also spoil the frame of the rest.
        let uncertain = found.too_uncertain();
        if uncertain.is_empty() {
            axes::choose_frame(inputs, &mut found, recipe.amendments.scale());
            record::record(inputs, &found, &mut solution);
            break;
        }
        for (vertex, sigma_m) in uncertain {
            let node = found.graph.vertices[vertex].node;
            recipe.is_included[node] = false;
            solution.placements[node].place = Err(Unplaced::TooUncertain(sigma_m));
        }
        recipe.keyframes = recipe.keyframes.min(SEARCH_KEYFRAMES);
        fit = Fit::new(inputs, &mut recipe, Some(&found), 1.0);
    }
    for (node, placement) in solution.placements.iter_mut().enumerate() {
        placement.moved_s = inputs.observations.nodes[node].last_move_s;
    }
    (solution.work, solution.steps) = inputs.spent.get();
    solution.amendments = recipe.amendments;
    solution
}

/// By node number, whether it has a measured link, a keyframe's leg or a tape.
fn linked_nodes(inputs: &Inputs) -> Vec<bool> {
    let (site, links) = (inputs.site, inputs.observations.links.iter());
    let legs = inputs.keyframes.iter().flat_map(|keyframe| &keyframe.legs);
    let tapes = site
        .network
        .distances
        .iter()
        .flat_map(|tape| [&tape.a, &tape.b]);
    let mut is_linked = vec![false; site.len()];
    for node in links
        .filter(|link| link.receptions() > 0.0)
        .flat_map(|link| link.ends)
        .chain(legs.map(|leg| leg.peer))
        .chain(tapes.filter_map(|id| site.find(id)))
    {
        is_linked[node] = true;
    }
    is_linked
}

/// By node number, whether it takes part, and its placement before any fit: none, but for anchors.
fn admit(inputs: &Inputs) -> (Vec<bool>, Vec<Placement>) {
    let (site, observations) = (inputs.site, inputs.observations);
    let (is_linked, links) = (linked_nodes(inputs), observations.links.iter());
    let two_way = links.filter(|link| link.kind == LinkKind::Stamped && link.is_two_way());
    let asymmetry_m = median(two_way.map(|link| (link.ways[0].mean_m - link.ways[1].mean_m).abs()));
    let is_miscounted =
        observations.has_late_times && 10 * observations.tally.gated > observations.tally.used;
    let (mut admitted, mut placements) = (Vec::new(), Vec::new());
    for (node, heard) in observations.nodes.iter().enumerate() {
        let why = match heard.stamp_fault {
            _ if heard.shares_id(observations.now_s) => Unplaced::SharedId,
            Some(StampFault::Rounded) => Unplaced::BadStamps,
            _ if is_linked[node] && (asymmetry_m > Some(MOST_ASYMMETRY_M) || is_miscounted) => {
                Unplaced::ClocksDisagree
            }
            _ if is_linked[node] => Unplaced::Loose,
            _ => Unplaced::NoLinks,
        };
        let surveyed = site.surveyed(node).map(|point| Place {
            point,
            covariance: Default::default(),
            rival: None,
            is_surveyed: true,
        });
        let takes_part = why == Unplaced::Loose
            || (why == Unplaced::NoLinks && surveyed.is_some() && heard.last_heard_s.is_some());
        admitted.push(takes_part && !site.is_mobile(node));
        placements.push(Placement::new(surveyed.ok_or(why)));
    }
    (admitted, placements)
}

/// Whether some peer of a moving node is not held by still links, or is an anchor that none checks.
/// If so, it puts the keyframes into the recipe.
fn needs_keyframes(inputs: &Inputs, recipe: &mut Recipe) -> bool {
    if inputs.keyframes.is_empty() {
        return false;
    }
    let mut alone = recipe.clone();
    alone.is_flat = may_be_flat(inputs, recipe);
    let (graph, _) = build_core(inputs, &mut alone);
    let mut is_held = vec![false; inputs.site.len()];
    for (number, vertex) in graph.vertices.iter().enumerate() {
        is_held[vertex.node] = graph.degree(number) > 0;
    }
    let mut peers = inputs
        .keyframes
        .iter()
        .flat_map(|keyframe| &keyframe.legs)
        .map(|leg| leg.peer);
    recipe.is_survey = peers.any(|peer| recipe.is_included[peer] && !is_held[peer]);
    recipe.keyframes = if recipe.is_survey {
        SEARCH_KEYFRAMES
    } else {
        0
    };
    recipe.is_survey
}

/// The fit in the stated dimensions, or the flat one where nothing says which way is up and that is
/// likelier.
fn fit_site(inputs: &Inputs, recipe: &mut Recipe) -> Option<Fit> {
    recipe.is_flat = false;
    if !may_be_flat(inputs, recipe) {
        return Fit::new(inputs, recipe, None, 1.0);
    }
    let (mut flat_recipe, nodes) = (recipe.flat(), recipe.included());
    let free = Fit::new(inputs, recipe, None, 0.5);
    // Ideal radios measure heights well enough to need no assumption, unless it leaves many in doubt.
    let is_enough = |free: &Fit| {
        let is_sure = 4 * (nodes - free.graph.still + free.rivals()) <= nodes
            || free.thickness_m() > FLAT_THICKNESS_M;
        free.graph.has_rates()
            || (inputs.site.network.link_bias_m == 0.0
                && free.posterior.is_solved
                && is_sure
                && !flat_recipe.is_survey)
    };
    if free.as_ref().is_some_and(is_enough) {
        return free;
    }
    let flat = Fit::new(inputs, &mut flat_recipe, free.as_ref(), 1.0)
        .filter(|flat| !flat.graph.has_rates());
    match flat {
        Some(flat) if free.as_ref().is_none_or(|free| flat.beats(free)) => {
            *recipe = flat_recipe;
            Some(flat)
        }
        _ => Fit::new(inputs, recipe, free.as_ref(), 0.5).or(free),
    }
}

/// Searches again with keyframes if the fit is in doubt, and refines it with all of them.
fn with_keyframes(inputs: &Inputs, recipe: &mut Recipe, mut fit: Fit) -> Fit {
    let may_help = !inputs.keyframes.is_empty()
        && fit.graph.still <= MOST_NODES_IN_DOUBT
        && !fit.graph.has_rates();
    if recipe.keyframes == 0 && may_help && fit.is_in_doubt() {
        recipe.keyframes = SEARCH_KEYFRAMES;
        fit = Fit::new(inputs, recipe, Some(&fit), 1.0).unwrap_or(fit);
        // Free heights can take up blocked links, so a site may turn out flat only now.
        if !recipe.is_flat && may_be_flat(inputs, recipe) && fit.thickness_m() < FLAT_THICKNESS_M {
            let mut flat_recipe = recipe.flat();
            if let Some(flat) = Fit::new(inputs, &mut flat_recipe, Some(&fit), 1.0) {
                (fit, *recipe) = (flat, flat_recipe);
            }
        }
    }
    if recipe.is_survey && inputs.keyframes.len() > SEARCH_KEYFRAMES {
        recipe.keyframes = MOST_KEYFRAMES;
        fit = Fit::new(inputs, recipe, Some(&fit), 0.0).unwrap_or(fit);
    }
    fit
}
