//! Small statistics.

/// The lower median; it reorders `values`.
pub(crate) fn median(values: &mut [f64]) -> Option<f64> {
    let middle = values.len().checked_sub(1)? / 2;
    Some(*values.select_nth_unstable_by(middle, f64::total_cmp).1)
}

/// Count, mean and scatter of a series, kept about its first value so that no digits are lost.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Moments {
    pub count: f64,
    origin: f64,
    sum: f64,
    sum_squares: f64,
}

impl Moments {
    pub fn add(&mut self, value: f64) {
        if self.count == 0.0 {
            self.origin = value;
        }
        let step = value - self.origin;
        self.count += 1.0;
        self.sum += step;
        self.sum_squares += step * step;
    }

    /// Zero while empty.
    pub fn mean(&self) -> f64 {
        self.origin + self.sum / self.count.max(1.0)
    }

    /// The sum of squares about the mean.
    pub fn scatter(&self) -> f64 {
        (self.sum_squares - self.sum * self.sum / self.count.max(1.0)).max(0.0)
    }

    /// Scales the past down to at most `count` values, which makes the mean forget exponentially.
    pub fn fade_to(&mut self, count: f64) {
        if self.count > count {
            let share = count / self.count;
            (self.count, self.sum, self.sum_squares) =
                (count, self.sum * share, self.sum_squares * share);
        }
    }
}
