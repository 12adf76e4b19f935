//! Laying out the still nodes.

/// Physics: a tape, read to the centimetre between two antennas.
pub(crate) const TAPE_SIGMA_M: f64 = 0.01;
/// How sharply a stated height range is kept. Policy: as a tape.
pub(crate) const HEIGHT_BOUND_SIGMA_M: f64 = 0.01;

/// A link's odds of NLOS rise with its noise over the network's, to this power. Physics: a weak
/// first path is both late and hard to time. Measured: from 1.5 to 3 the plans of four real sites
/// change by under 5 cm, and at 0 one of them is 0.6 m off in place of 0.15.
pub(crate) const NOISE_EVIDENCE: f64 = 3.0;
/// The greatest ratio of noises that counts, and the greatest prior of NLOS that it can give.
/// Policy: noise is no proof.
pub(crate) const MOST_EVIDENCE_RATIO: f64 = 4.0;
pub(crate) const MOST_NLOS_PRIOR: f64 = 0.85;
/// The share of a link's extra noise that is lasting bias too. Physics: multipath makes both.
pub(crate) const MULTIPATH_BIAS_SHARE: f64 = 0.5;
/// Beyond this difference between a typical link's two directions, the clocks are not understood.
/// Physics: radios differ by centimetres, and a miscounted wrap makes metres.
pub(crate) const MOST_ASYMMETRY_M: f64 = 1.0;

/// How far boards hang from one plane, one sigma. Measured: 0.2 to 0.7 m on four sites.
pub(crate) const FLAT_SIGMA_M: f64 = 0.8;
/// A layout thicker than this, root mean square, is not flat. Policy: twice that spread is 2 m.
pub(crate) const FLAT_THICKNESS_M: f64 = 1.0;
/// The least spread of heights on a site that is not flat. Policy: two floors.
pub(crate) const TALL_SIGMA_M: f64 = 2.0;
/// The cost by which a flat site is likelier beforehand. Measured: all the public sites are flat.
pub(crate) const FLAT_PRIOR_COST: f64 = 3.0;
/// Where a carried tag is, against that plane. Physics: boards hang above the hand or the cart.
pub(crate) const TAG_BELOW_PLANE_M: f64 = 1.0;
/// How much its height varies. Physics: a hand rises and falls by about this, and a cart by less.
pub(crate) const TAG_HEIGHT_SIGMA_M: f64 = 0.3;

/// Keyframes kept in all, and those that a search uses. Policy: their noise then averages to well
/// below a link's bias, and a search step stays under a millisecond.
pub(crate) const MOST_KEYFRAMES: usize = 192;
pub(crate) const SEARCH_KEYFRAMES: usize = 32;
/// Live, each of the first this many keyframes is worth a new layout. Measured: a mistyped anchor
/// shows after about 6.
pub(crate) const EARLY_KEYFRAMES: u64 = 12;
/// The moving nodes that give keyframes. Policy.
pub(crate) const KEYFRAME_NODES: usize = 16;
/// Keyframes are tried this often, and kept if they are this far from all others. Measured: a
/// link's error changes over about half a metre, so nearer ones would repeat the same evidence.
pub(crate) const KEYFRAME_INTERVAL_S: f64 = 0.25;
pub(crate) const KEYFRAME_SPACING_M: f64 = 0.4;
/// The share of a link's bias variance that stays as a tag moves. The rest varies with its place.
/// Measured: about half, on the three robots' recordings.
pub(crate) const CONSTANT_BIAS_SHARE: f64 = 0.5;
/// How a carried tag moves between its ranges. Physics: walking.
pub(crate) const WALKING_SPEED: f64 = 1.0;
pub(crate) const WALKING_ACCELERATION: f64 = 0.5;

/// Work allowed for a search, in nominal nanoseconds: a floor, a share for each factor, and a
/// ceiling. Policy.
pub(crate) const SEARCH_WORK: usize = 40_000_000;
pub(crate) const SEARCH_WORK_PER_FACTOR: usize = 1_000_000;
pub(crate) const MOST_SEARCH_WORK: usize = 4_000_000_000;
/// Work for the folds around each node that has few links, in the same units. Policy.
pub(crate) const WORK_PER_WEAK_NODE: usize = 15_000_000;
/// Live, the work that each reception pays for, and the least rounds between two layouts. Policy.
pub(crate) const WORK_PER_RECEPTION: usize = 500;
pub(crate) const LEAST_ROUNDS_BETWEEN: u32 = 8;
/// Beyond this many rounds, doubling the data is no reason to lay out again. Physics: the noise
/// has then averaged to a twentieth of a link's bias.
pub(crate) const SETTLED_ROUNDS: u32 = 256;

/// A minimum that costs this much more than the best is dropped. Policy: odds of 1 in 160,000,
/// which its basin's volume cannot make up for.
pub(crate) const HOPELESS_COST: f64 = 12.0;
/// A mirror image that costs less than this more is not ruled out while a start grows. Policy.
pub(crate) const DOUBTFUL_COST: f64 = 6.0;
/// A rival with less than this share of the best minimum's weight is left out. Policy.
pub(crate) const NEGLIGIBLE_WEIGHT: f64 = 0.02;
/// Where clear links explain everything, few on this site are blocked. Each link that a rival needs
/// blocked then costs this much more. Physics: the odds of `NLOS_PRIOR` over those of 2 %.
pub(crate) const CLEAR_SITE_COST: f64 = 2.0;
/// Minima this near are one. Policy: a link's bias.
pub(crate) const SAME_MINIMUM_M: f64 = 0.1;
/// A node is crowded if another that it does not hear is within this share of both their reaches.
/// Physics: reach varies by about a third with the antennas' directions.
pub(crate) const CROWDING_SHARE: f64 = 0.7;

/// A length counts against the description beyond this many sigmas. Physics: a clear link is that
/// far off once in 370.
pub(crate) const OFF_SIGMAS: f64 = 3.0;
/// With more spare ranges than this, a walk's residuals may show its sigmas to be too wide. Policy.
pub(crate) const NARROWING_SPARE: f64 = 5.0;
/// What doubting one stated value must gain. Physics: the logarithm of a room's size over a link's
/// sigma, for each coordinate.
pub(crate) const RELEASE_COST: f64 = 11.0;
/// What it must gain besides for each keyframe's range to that anchor. Measured: a cart's own body
/// blocks an anchor for many keyframes in a row, which gains less than this.
pub(crate) const RELEASE_COST_PER_KEYFRAME: f64 = 0.3;
/// An anchor that only tags range to is doubted once its links' biases are this many sigmas, on the
/// word of this many keyframes. Policy: the first only decides what is tried.
pub(crate) const SUSPECT_STRAIN: f64 = 1.5;
pub(crate) const LEAST_WITNESSES: usize = 4;
/// Ranges that read long for longer than this are not from a passing obstacle. Measured: a cart's
/// links stay blocked for up to 12 s.
pub(crate) const LONGEST_BLOCKING_S: f64 = 20.0;
/// Stated values that may be doubted. Policy: two swapped pairs.
pub(crate) const MOST_RELEASED: usize = 4;
/// A stated delay is doubted only if it is off by this. Measured: calibrated boards are within 0.7 m.
pub(crate) const LEAST_DELAY_MISTAKE_M: f64 = 1.0;
/// A stated distance is called wrong beyond this many sigmas. Policy: that is 10 cm.
pub(crate) const BROKEN_TAPE_SIGMAS: f64 = 10.0;
/// A link is short, or suspect, from this residual on. Policy: smaller ones are ordinary bias.
pub(crate) const LEAST_SHORT_M: f64 = 0.3;
pub(crate) const LEAST_SUSPECT_M: f64 = 0.25;
/// The probability of NLOS from which a link is called suspect. Policy.
pub(crate) const SUSPECT_PROBABILITY: f64 = 0.8;
/// A still node is withheld beyond a sigma of the layout's radius, within these bounds. Policy.
pub(crate) const WITHHELD_SIGMA_M: [f64; 2] = [3.0, 10.0];
/// The same while clock rates are open. Physics: they bend a layout more than a sigma describes.
pub(crate) const ONE_ROUND_SIGMA_M: f64 = 1.0;
