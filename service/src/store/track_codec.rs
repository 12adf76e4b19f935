//! The track points of one round, in some 20 bytes each.
//!
//! Stored databases hold this, so it may not change: a new layout takes a new first byte.
//!
//! ```text
//! row   = (0 | 1 time) count point*
//! point = id flags count coordinate* sigma? heading? heading-sigma?
//! ```
//!
//! Figures are signed millionths of a metre or a degree.

use chronoloc_api::{Status, TrackPoint};

use super::varint::{Input, put, put_id, put_signed, put_time};

const MILLION: f64 = 1e6;
/// The two lowest bits of the flags index this.
const STATUSES: [Status; 3] = [Status::Unlocatable, Status::Ambiguous, Status::Located];
const BODY: u64 = 1 << 2;
const STALE: u64 = 1 << 3;
/// Whether each of the three last figures is there.
const FIGURES: [u64; 3] = [1 << 4, 1 << 5, 1 << 6];

/// Encodes points that share a time.
pub fn pack(points: &[TrackPoint]) -> Vec<u8> {
    let mut out = Vec::with_capacity(16 + 24 * points.len());
    let time = points.first().and_then(|point| point.time);
    put(&mut out, time.is_some().into());
    if let Some(time) = time {
        put_time(&mut out, time);
    }
    put(&mut out, points.len() as u64);
    for point in points {
        put_point(&mut out, point);
    }
    out
}

fn put_point(out: &mut Vec<u8>, point: &TrackPoint) {
    let figures = [point.sigma_m, point.heading_deg, point.heading_sigma_deg]
        .map(|figure| figure.filter(|figure| figure.is_finite()));
    let position = point.position.as_deref();
    let position = position.filter(|position| position.iter().all(|m| m.is_finite()));
    let position = position.unwrap_or_default();

    let status = STATUSES.iter().position(|&status| status == point.status);
    let mut flags = status.unwrap_or(0) as u64;
    flags |= BODY * u64::from(point.body) + STALE * u64::from(point.stale);
    for (bit, figure) in FIGURES.into_iter().zip(figures) {
        flags |= figure.map_or(0, |_| bit);
    }
    put_id(out, &point.id);
    put(out, flags);
    put(out, position.len() as u64);
    for figure in position.iter().chain(figures.iter().flatten()) {
        put_signed(out, (figure * MILLION).round() as i64);
    }
}

/// Decodes a row, or gives `None` if the bytes are damaged.
pub fn unpack(body: &[u8]) -> Option<Vec<TrackPoint>> {
    let mut input = Input(body);
    let time = match input.unsigned()? {
        0 => None,
        1 => Some(input.time()?),
        _ => return None,
    };
    let figure = |input: &mut Input| Some(input.signed()? as f64 / MILLION);
    let points = input.list(|input| {
        let mut point = TrackPoint::new(time, input.id()?);
        let flags = input.unsigned()?;
        point.status = *STATUSES.get(flags as usize % 4)?;
        (point.body, point.stale) = (flags & BODY != 0, flags & STALE != 0);
        point.position = Some(input.list(figure)?).filter(|position| !position.is_empty());
        let fields = [
            &mut point.sigma_m,
            &mut point.heading_deg,
            &mut point.heading_sigma_deg,
        ];
        for (bit, field) in FIGURES.into_iter().zip(fields) {
            if flags & bit != 0 {
                *field = Some(figure(input)?);
            }
        }
        Some(point)
    })?;
    input.0.is_empty().then_some(points)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn points_come_back_unchanged_and_damage_is_no_panic() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let time = jiff::Timestamp::from_nanosecond(rng.i64(..).into()).ok();
            let time = time.filter(|_| rng.bool());
            let mut points = vec![TrackPoint::new(time, "é".parse().unwrap()); rng.usize(1..4)];
            for point in &mut points {
                (point.body, point.stale) = (rng.bool(), rng.bool());
                point.status = STATUSES[rng.usize(..3)];
                let mut figure = || rng.bool().then(|| f64::from(rng.i32(..)) / 1e6);
                point.position = figure().map(|x| vec![x, -x]);
                [point.sigma_m, point.heading_deg, point.heading_sigma_deg] =
                    [(); 3].map(|()| figure());
            }
            let mut body = pack(&points);
            assert_eq!(unpack(&body), Some(points));
            let at = rng.usize(..body.len());
            assert_eq!(unpack(&body[..at]), None);
            body[at] = rng.u8(..);
            let _ = unpack(&body);
        }
    }
}
