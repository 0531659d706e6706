//! Numbers in text.

/// The number that `text` starts with, and its length. It may be infinite or NaN.
#[inline(always)]
pub(super) fn prefix(text: &[u8]) -> Option<(f32, usize)> {
    // Indicator features are a single digit, and are most of what many files hold.
    if let [digit @ b'0'..=b'9', next, ..] = *text
        && (next <= b',' || next == b';')
    {
        return Some((f32::from(digit - b'0'), 1));
    }
    fast_float2::parse_partial(text).ok()
}

/// The number that is all of `text`.
pub(super) fn whole(text: &[u8]) -> Option<f32> {
    prefix(text).filter(|&(_, len)| len == text.len()).map(|(value, _)| value)
}

pub(super) const NOT_FINITE: &str = "is not a finite number within ±3.4e38, the range of f32";
