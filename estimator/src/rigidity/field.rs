//! Exact arithmetic modulo the prime 2⁶¹ − 1, where a rank needs no tolerance.

use std::ops::{Add, Mul, Sub};

use fastrand::Rng;

const P: u64 = (1 << 61) - 1;

pub(super) trait Field:
    Copy + Default + PartialEq + Add<Output = Self> + Sub<Output = Self> + Mul<Output = Self>
{
    /// What one product costs, in products of words.
    const COST: usize;

    fn random(rng: &mut Rng) -> Self;
    /// Zero for zero.
    fn inverse(self) -> Self;
    fn dot(a: &[Self], b: &[Self]) -> Self;

    fn is_zero(self) -> bool {
        self == Self::default()
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Residue(u64);

impl Residue {
    pub const ONE: Self = Self(1);

    /// 2⁶¹ is 1, so the digits to that base add up.
    fn reduce(wide: u128) -> Self {
        let sum = (wide as u64 & P) + ((wide >> 61) as u64 & P) + (wide >> 122) as u64;
        Self((sum & P) + (sum >> 61)) + Self(0)
    }

    /// P is 3 modulo 4, so x^((P + 1)/4) squares to x or to −x.
    pub fn sqrt(self) -> Complex {
        let root = (0..59).fold(self, |x, _| x * x);
        if root * root == self {
            root.into()
        } else {
            Complex(Self(0), root)
        }
    }
}

impl Add for Residue {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        let sum = self.0 + other.0;
        Self(sum.min(sum.wrapping_sub(P)))
    }
}

impl Sub for Residue {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        let difference = self.0.wrapping_sub(other.0);
        Self(difference.min(difference.wrapping_add(P)))
    }
}

impl Mul for Residue {
    type Output = Self;

    fn mul(self, other: Self) -> Self {
        Self::reduce(u128::from(self.0) * u128::from(other.0))
    }
}

impl Field for Residue {
    const COST: usize = 1;

    fn random(rng: &mut Rng) -> Self {
        Self(rng.u64(1..P))
    }

    fn inverse(self) -> Self {
        let (mut remainders, mut factors) = ((P as i64, self.0 as i64), (0i64, 1i64));
        while remainders.1 != 0 {
            let quotient = remainders.0 / remainders.1;
            remainders = (remainders.1, remainders.0 - quotient * remainders.1);
            factors = (factors.1, factors.0 - quotient * factors.1);
        }
        Self(factors.0.rem_euclid(P as i64) as u64)
    }

    fn dot(a: &[Self], b: &[Self]) -> Self {
        // 64 products fit in 128 bits, so one reduction serves them all. Two sums hide the latency.
        let product = |a: Self, b: Self| u128::from(a.0) * u128::from(b.0);
        a.chunks(128)
            .zip(b.chunks(128))
            .fold(Self(0), |sum, (a, b)| {
                let ((a, a_rest), (b, b_rest)) = (a.as_chunks::<2>(), b.as_chunks::<2>());
                let last = a_rest
                    .iter()
                    .zip(b_rest)
                    .map(|(&a, &b)| product(a, b))
                    .sum();
                let (even, odd) = a.iter().zip(b).fold((last, 0), |(even, odd), (a, b)| {
                    (even + product(a[0], b[0]), odd + product(a[1], b[1]))
                });
                sum + Self::reduce(even) + Self::reduce(odd)
            })
    }
}

/// a + b·√−1, in which every residue has a square root. Flight times need those.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Complex(Residue, Residue);

impl From<Residue> for Complex {
    fn from(real: Residue) -> Self {
        Self(real, Residue(0))
    }
}

impl Add for Complex {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(self.0 + other.0, self.1 + other.1)
    }
}

impl Sub for Complex {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0 - other.0, self.1 - other.1)
    }
}

impl Mul for Complex {
    type Output = Self;

    fn mul(self, other: Self) -> Self {
        Self(
            self.0 * other.0 - self.1 * other.1,
            self.0 * other.1 + self.1 * other.0,
        )
    }
}

impl Field for Complex {
    const COST: usize = 12;

    fn random(rng: &mut Rng) -> Self {
        Residue::random(rng).into()
    }

    fn inverse(self) -> Self {
        let scale = (self.0 * self.0 + self.1 * self.1).inverse();
        Self(self.0 * scale, Residue(0) - self.1 * scale)
    }

    fn dot(a: &[Self], b: &[Self]) -> Self {
        a.iter()
            .zip(b)
            .fold(Self::default(), |sum, (&a, &b)| sum + a * b)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arithmetic_agrees_with_wide_integers() {
        let mut rng = Rng::with_seed(1);
        for a in (0..200)
            .map(|_| Residue::random(&mut rng))
            .chain([Residue(P - 1), Residue::ONE])
        {
            assert_eq!(
                u128::from((a * a).0),
                u128::from(a.0).pow(2) % u128::from(P)
            );
            assert_eq!(a * a.inverse(), Residue::ONE);
            assert_eq!(a.sqrt() * a.sqrt(), a.into());
            assert_eq!(a.sqrt() * a.sqrt().inverse(), Residue::ONE.into());
        }
        let largest = [Residue(P - 1); 255];
        assert_eq!(Residue::dot(&largest, &largest), Residue(255));
    }
}
