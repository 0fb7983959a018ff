//! The course of a campaign, in a bounded number of points.

use crate::counters::sum;
use serde::{Deserialize, Serialize};

const MOST_POINTS: usize = 240;

/// The totals after so much running time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Point {
    pub milliseconds: u64,
    pub functions: u64,
    pub coverage: u64,
}

/// Appends `point`. Older points thin out evenly, so that weeks take no more room than minutes.
pub(crate) fn push(history: &mut Vec<Point>, point: Point) {
    history.pop_if(|last| last.milliseconds >= point.milliseconds);
    history.push(point);
    if history.len() > MOST_POINTS {
        let span = |at: usize| history[at + 1].milliseconds.saturating_sub(history[at - 1].milliseconds);
        let most_crowded = (1..history.len() - 1).min_by_key(|&at| span(at)).unwrap_or(0);
        history.remove(most_crowded);
    }
}

/// The history of campaigns that ran side by side. Their coverage overlaps by an unknown amount, so it is the
/// greatest of them.
pub(crate) fn combine(histories: &[&[Point]]) -> Vec<Point> {
    let longest = histories.iter().max_by_key(|history| history.last().map(|point| point.milliseconds));
    let combined = |&Point { milliseconds, .. }| {
        let points = || histories.iter().map(|history| interpolate(history, milliseconds));
        let coverage = points().map(|point| point.coverage).max().unwrap_or(0);
        Point { milliseconds, functions: sum(points().map(|point| point.functions)), coverage }
    };
    longest.into_iter().copied().flatten().map(combined).collect()
}

fn interpolate(history: &[Point], milliseconds: u64) -> Point {
    let (past, future) = history.split_at(history.partition_point(|point| point.milliseconds <= milliseconds));
    let mut point = past.last().copied().unwrap_or_default();
    if let Some(next) = future.first() {
        let since = |time: u64| time.saturating_sub(point.milliseconds) as f64;
        let gained =
            next.functions.saturating_sub(point.functions) as f64 * since(milliseconds) / since(next.milliseconds);
        point.functions = point.functions.saturating_add(gained as u64);
    }
    point
}

#[cfg(test)]
mod tests {
    use super::*;

    fn point(milliseconds: u64, functions: u64) -> Point {
        Point { milliseconds, functions, coverage: functions }
    }

    #[test]
    fn a_long_history_stays_short_and_even() {
        let mut history = Vec::new();
        (1..=20_000).for_each(|step| push(&mut history, point(step * 10, step)));
        assert_eq!((history.len(), history.last()), (MOST_POINTS, Some(&point(200_000, 20_000))));
        let widest = history.windows(2).map(|pair| pair[1].milliseconds - pair[0].milliseconds).max().unwrap();
        assert!(widest < 3 * 200_000 / MOST_POINTS as u64, "{widest}");
    }

    #[test]
    fn shards_add_up() {
        let combined = combine(&[&[point(20, 40)], &[point(10, 5), point(30, 15)]]);
        assert_eq!(combined.iter().map(|point| point.functions).collect::<Vec<_>>(), [25, 55]);
    }
}
