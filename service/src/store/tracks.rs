//! The `tracks` table, with a row for each round.

use std::ops::RangeInclusive;

use chronoloc_api::{Round, TrackPoint};
use jiff::Timestamp;
use rustc_hash::FxHashSet;

use super::{
    Cursor, Error, Kind, Selection, Store,
    connection::Connection,
    heads::Head,
    page::{Page, Table},
    sql::{Value, sql},
    time_key, track_codec,
};

/// A long track is written in parts of about this many rows, so that ingest goes on in between.
const PART_ROWS: usize = 2048;

/// One round's points, ready to be stored.
pub struct NewPoints {
    time_us: i64,
    body: Vec<u8>,
}

/// One round's points as read, to be decoded off the async threads.
pub struct StoredPoints {
    pub cursor: Cursor,
    body: Vec<u8>,
}

/// Rows that are written in one transaction.
pub struct TrackPart {
    kind: Kind,
    /// The times whose stored rows these take the place of.
    replaces: Option<RangeInclusive<i64>>,
    rows: Vec<NewPoints>,
}

impl NewPoints {
    /// `None` if there are no `points`, which share a time.
    pub fn new(points: &[TrackPoint]) -> Option<Self> {
        Some(Self {
            time_us: time_key(points.first()?.time),
            body: track_codec::pack(points),
        })
    }

    /// Groups `points` by round. A round ends where the time changes or a name comes again.
    pub fn of_rounds(points: impl Iterator<Item = TrackPoint>) -> Vec<Self> {
        let (mut rows, mut round) = (Vec::new(), Vec::<TrackPoint>::new());
        let mut seen = FxHashSet::default();
        for point in points {
            let name = (point.id.clone(), point.body);
            if seen.contains(&name) || round.first().is_some_and(|first| first.time != point.time) {
                rows.extend(Self::new(&round));
                round.clear();
                seen.clear();
            }
            seen.insert(name);
            round.push(point);
        }
        rows.extend(Self::new(&round));
        rows
    }
}

impl StoredPoints {
    pub fn decode(&self) -> Result<Vec<TrackPoint>, Error> {
        track_codec::unpack(&self.body).ok_or_else(|| Error::Damaged("a track".into()))
    }
}

impl TrackPart {
    pub fn live(rows: Vec<NewPoints>) -> Self {
        Self {
            kind: Kind::Live,
            replaces: None,
            rows,
        }
    }

    /// The `rows` that were smoothed from `rounds`. Between them, the parts replace all that was
    /// smoothed before over the times of those rounds.
    pub fn smoothed(mut rows: Vec<NewPoints>, rounds: &[Round]) -> Vec<Self> {
        let untimed = time_key(None);
        let times = || {
            let of_rounds = rounds.iter().map(|round| time_key(round.time));
            of_rounds.chain(rows.iter().map(|row| row.time_us))
        };
        let has_untimed = times().any(|time| time == untimed);
        let first = times().filter(|&time| time != untimed).min();
        let span = first.zip(times().max());
        rows.sort_by_key(|row| row.time_us);

        // Parts are cut from the end, and only between different times.
        let mut parts = Vec::new();
        let mut cut = |rows: &mut Vec<NewPoints>, times: RangeInclusive<i64>| {
            let start = rows.partition_point(|row| row.time_us < *times.start());
            parts.push(Self {
                kind: Kind::Batch,
                replaces: Some(times),
                rows: rows.split_off(start),
            });
        };
        if let Some((first, mut last)) = span {
            while last >= first {
                let back = rows.len().checked_sub(PART_ROWS);
                let from = back.map_or(first, |index| rows[index].time_us.max(first));
                cut(&mut rows, from..=last);
                last = from - 1;
            }
        }
        if has_untimed {
            cut(&mut rows, untimed..=untimed);
        }
        parts
    }

    pub(super) fn rows(&self) -> usize {
        self.rows.len()
    }
}

impl Store {
    /// The selected rows in order of time. Without `from` and `to`, those with no time come first.
    pub async fn tracks(
        &self,
        network: i64,
        kind: Kind,
        selection: &Selection,
    ) -> Result<Page<StoredPoints>, Error> {
        let table = Table {
            name: "tracks",
            in_order: None,
            by_time: "INDEXED BY tracks_by_time",
            network,
            ids: [0, i64::MAX],
            conditions: kind.condition(),
        };
        let page = self.page(table, selection).await?;
        Ok(page.map(|cursor, body| StoredPoints { cursor, body }))
    }
}

/// Deletes what `part` replaces, and adds its rows to `rows`, which wait for [`insert`].
pub(super) async fn stage(
    connection: &mut Connection,
    (network, head): (i64, &mut Head),
    part: &TrackPart,
    rows: &mut Vec<Vec<Value>>,
) -> Result<(), Error> {
    if let Some(times) = &part.replaces {
        // It may replace some of those too.
        insert(connection, std::mem::take(rows)).await?;
        let query = "DELETE FROM tracks WHERE network = ? AND kind = ? AND time_us BETWEEN ? AND ?
            RETURNING CAST(length(body) AS BIGINT)";
        let query = sql(query).bind(network).bind(part.kind.word());
        let query = query.bind(*times.start()).bind(*times.end());
        head.remove_rows(&query.all(connection).await?);
    }
    let now_s = Timestamp::now().as_second();
    for points in &part.rows {
        head.add_row(&points.body);
        rows.push(vec![
            network.into(),
            part.kind.word().into(),
            points.time_us.into(),
            now_s.into(),
            points.body[..].into(),
        ]);
    }
    Ok(())
}

pub(super) async fn insert(
    connection: &mut Connection,
    rows: Vec<Vec<Value>>,
) -> Result<(), Error> {
    let query = "INSERT INTO tracks (network, kind, time_us, stored_s, body) {rows}";
    sql(query).rows(rows).execute(connection).await.map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_tile_the_rounds_times_and_hold_each_row_once() {
        let time = |index: i64| {
            Timestamp::from_second(index / 3)
                .ok()
                .filter(|_| index % 1000 != 7)
        };
        let rounds: Vec<_> = (0..9000).map(|i| Round::new(time(i), Vec::new())).collect();
        let points = (30..8000).map(|index| TrackPoint::new(time(index), 1.into()));
        let parts = TrackPart::smoothed(NewPoints::of_rounds(points), &rounds);
        assert_eq!(parts.iter().map(TrackPart::rows).sum::<usize>(), 7970);

        let spans: Vec<_> = parts.iter().map(|p| p.replaces.clone().unwrap()).collect();
        let (untimed, timed) = spans.split_last().unwrap();
        assert_eq!(*untimed, i64::MIN..=i64::MIN);
        assert_eq!(
            (timed.len(), *timed[3].start(), *timed[0].end()),
            (4, 0, 2_999_000_000)
        );
        assert!(
            timed
                .windows(2)
                .all(|pair| *pair[0].start() == pair[1].end() + 1)
        );
        for (part, span) in parts.iter().zip(&spans) {
            assert!(part.rows.iter().all(|row| span.contains(&row.time_us)));
        }
    }
}
