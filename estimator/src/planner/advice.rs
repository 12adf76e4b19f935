//! A forecast in plain sentences.

use chronoloc_api::{Coverage, Forecast, Plan};

use crate::prose::list;

pub(super) fn sentences(plan: &Plan, forecast: &Forecast, doubtful: &[usize]) -> Vec<String> {
    let now = &forecast.coverage;
    let mut sentences = vec![tags(plan, forecast), self_survey(plan, forecast, doubtful)];
    if let Some(next) = &forecast.next_board {
        let place = format!(
            "One more board helps most at x = {:.1}, y = {:.1}.",
            next.position[0], next.position[1]
        );
        sentences.push(match (now.p90_m, next.coverage.p90_m) {
            _ if percent(&next.coverage) > percent(now) => {
                format!("{place} A tag would then be located on {} % of the floor.", percent(&next.coverage))
            }
            (Some(before_m), Some(after_m)) => {
                format!("{place} The worst tenth of the floor would go from {before_m:.2} m to {after_m:.2} m.")
            }
            _ => place,
        });
    }
    sentences
}

/// Rounded down, so that 100 means all.
fn percent(coverage: &Coverage) -> u32 {
    (100.0 * coverage.covered_share) as u32
}

fn tags(plan: &Plan, forecast: &Forecast) -> String {
    let coverage = &forecast.coverage;
    match coverage.median_m.zip(coverage.p90_m) {
        Some((median_m, p90_m)) => format!(
            "A tag is located on {} % of the floor, typically to {median_m:.2} m. In the worst tenth of that, its error is over {p90_m:.2} m.",
            percent(coverage)
        ),
        None if !plan.surveyed && !forecast.self_survey.possible => {
            "No tag is located, because the boards' own positions would not be known.".into()
        }
        None => format!(
            "No tag is located. It needs {} boards within reach that are not in one line.",
            if plan.one_way { "four" } else { "three" }
        ),
    }
}

fn self_survey(plan: &Plan, forecast: &Forecast, doubtful: &[usize]) -> String {
    let sigmas = forecast.self_survey.sigma_m.values().copied();
    if let Some(worst_m) = sigmas.reduce(f64::max) {
        return format!(
            "The boards can survey themselves, each to {worst_m:.2} m or better, if their firmware lets them hear each other."
        );
    }
    let ids: Vec<_> = plan.boards.keys().collect();
    let names = list(doubtful.iter().map(|&board| ids[board]));
    match doubtful {
        [] => "The boards cannot survey themselves: they have too few links between them.".into(),
        _ => format!(
            "The boards cannot survey themselves: too few others, or only boards in one line, are within reach of {names}."
        ),
    }
}
