//! How a number becomes whole units of a throttle or a limit.

/// A weight this near a whole number, for its size, is that number. One operation on doubles is
/// off by 1e-16 at most, but a subtraction such as `1000.1 - 1000` magnifies the error.
const ROUNDING_ERROR: f64 = 1e-12;

/// Rounds up, but not for the error of floating point: `1.1 * 100` is a hair over 110.
/// `None` for an amount that is negative or not finite.
pub fn round_weight(amount: f64) -> Option<u64> {
    let nearest = amount.round();
    let is_whole = (amount - nearest).abs() <= ROUNDING_ERROR * nearest.max(1.0);
    let amount = if is_whole { nearest } else { amount };
    (amount.is_finite() && amount >= 0.0).then(|| amount.ceil() as u64)
}
