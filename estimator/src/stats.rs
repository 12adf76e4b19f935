//! Small statistics.

use fastrand::Rng;

/// The lower median.
pub(crate) fn median(values: impl IntoIterator<Item = f64>) -> Option<f64> {
    let mut values: Vec<f64> = values.into_iter().collect();
    let middle = values.len().checked_sub(1)? / 2;
    Some(*values.select_nth_unstable_by(middle, f64::total_cmp).1)
}

/// A standard normal draw, by Box and Muller.
pub(crate) fn normal(random: &mut Rng) -> f64 {
    (-2.0 * (1.0 - random.f64()).ln()).sqrt() * (std::f64::consts::TAU * random.f64()).cos()
}

/// A scalar estimate.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Gaussian {
    pub mean: f64,
    pub variance: f64,
}

impl Gaussian {
    pub fn new(mean: f64, variance: f64) -> Self {
        Self { mean, variance }
    }

    /// The sum of two independent estimates.
    pub fn plus(self, other: Self) -> Self {
        Self::new(self.mean + other.mean, self.variance + other.variance)
    }

    pub fn scaled(self, factor: f64) -> Self {
        Self::new(factor * self.mean, factor * factor * self.variance)
    }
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
    pub fn of_repeats(value: f64, count: f64) -> Self {
        Self {
            count,
            origin: value,
            ..Self::default()
        }
    }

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
