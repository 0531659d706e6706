//! Numbers in text.

/// True for blanks, line ends and the common delimiters.
#[inline(always)]
fn ends_a_number(byte: u8) -> bool {
    byte <= b',' || byte == b';'
}

#[inline(always)]
fn quick(text: &[u8]) -> Option<(f32, usize)> {
    // Indicator features are a single digit, and are most of what many files hold.
    if let [digit @ b'0'..=b'9', next, ..] = *text
        && ends_a_number(next)
    {
        return Some((f32::from(digit - b'0'), 1));
    }
    text.first_chunk().and_then(ordinary)
}

/// The finite number that `text` starts with, and its length.
#[inline(always)]
pub fn finite_prefix(text: &[u8]) -> Option<(f32, usize)> {
    quick(text).or_else(|| general(text).filter(|(value, _)| value.is_finite()))
}

#[cold]
fn general(text: &[u8]) -> Option<(f32, usize)> {
    fast_float2::parse_partial(text).ok()
}

/// The number that is all of `text`. It may be infinite or NaN.
pub fn whole(text: &[u8]) -> Option<f32> {
    fast_float2::parse_partial(text)
        .ok()
        .filter(|&(_, len)| len == text.len())
        .map(|(value, _)| value)
}

/// The number that `text` starts with in full precision, and its length. It may be infinite or NaN.
#[inline]
pub fn double_prefix(text: &[u8]) -> Option<(f64, usize)> {
    fast_float2::parse_partial(text).ok()
}

/// As [`whole`], in full precision.
pub fn double(text: &[u8]) -> Option<f64> {
    double_prefix(text).filter(|&(_, len)| len == text.len()).map(|(value, _)| value)
}

/// Bytes that [`ordinary`] may look at.
const WINDOW: usize = 64;
/// The error of [`ordinary`] in units of an f64's last place: mostly ignored decimals, under 1e-13.
const MARGIN: u64 = 1024;
/// 10ᵏ from this k up to 18, which keeps every product a normal f32.
const LEAST_POWER: i32 = -36;
const POWERS: [f64; 55] = {
    let (mut powers, one, mut k) = ([1.0; 55], -LEAST_POWER as usize, 1);
    while k <= 18 {
        powers[one + k] = 10.0 * powers[one + k - 1];
        powers[one - k] = 1.0 / powers[one + k];
        powers[one - 18 - k] = 1e-18 / powers[one + k];
        k += 1;
    }
    powers
};

/// A number of moderate length and size, in under half the time of a general parser.
///
/// Sixteen decimals and one product in f64 leave over 20 bits to spare, so they round to the right
/// f32 unless they are next to a tie. Then, and for anything unusual, this gives `None`.
#[inline(always)]
fn ordinary(text: &[u8; WINDOW]) -> Option<(f32, usize)> {
    let eight = |at: usize| Some(Digits::of(*text.get(at..)?.first_chunk()?));
    let negative = text[0] == b'-';
    let mut at = usize::from(negative);
    let (mut mantissa, mut power) = (i64::from(text[at].wrapping_sub(b'0')), 0);
    (mantissa < 10).then_some(())?;
    at += 1;
    if text[at].is_ascii_digit() {
        let whole = eight(at).filter(|digits| !digits.is_full())?;
        (mantissa, at) = (whole.after(mantissa), at + whole.count());
        if ends_a_number(text[at % WINDOW]) {
            return Some((
                f32::from_bits((mantissa as f32).to_bits() | u32::from(negative) << 31),
                at,
            ));
        }
    }
    if text[at % WINDOW] == b'.' {
        let (first, second, third) = (eight(at + 1)?, eight(at + 9)?, eight(at + 17)?);
        let (decimals, ignored) = if !first.is_full() {
            mantissa = first.after(mantissa);
            (first.count(), 0)
        } else if mantissa >= 900 {
            return None;
        } else if !second.is_full() {
            mantissa = second.after(first.after(mantissa));
            (8 + second.count(), 0)
        } else {
            mantissa = second.after(first.after(mantissa));
            (!third.is_full()
                && (mantissa >= 10i64.pow(13) || mantissa == 0 && third.after(0) == 0))
                .then_some(())?;
            (16, third.count())
        };
        (at, power) = (at + 1 + decimals + ignored, -(decimals as i32));
    }
    let [e, sign, tens, ones, next] = *text.get(at..)?.first_chunk()?;
    if e | 0x20 == b'e' {
        // The two signs lie on either side of the comma.
        let sign = i32::from(b',') - i32::from(sign);
        (sign * sign == 1
            && tens.is_ascii_digit()
            && ones.is_ascii_digit()
            && !next.is_ascii_digit())
        .then_some(())?;
        (at, power) = (at + 4, power + sign * i32::from(10 * (tens - b'0') + (ones - b'0')));
    }
    let value = mantissa as f64 * POWERS.get((power - LEAST_POWER) as usize)?;
    let from_tie = value.to_bits().wrapping_sub(0x1000_0000 - MARGIN) & 0x1fff_ffff;
    let bits = (value as f32).to_bits() | u32::from(negative) << 31;
    (from_tie > 2 * MARGIN).then_some((f32::from_bits(bits), at))
}

/// Eight bytes, for the digits that they start with.
#[derive(Clone, Copy)]
struct Digits {
    values: u64,
    /// The top bit of the first byte that is no digit, and perhaps of later ones.
    others: u64,
}

impl Digits {
    #[inline(always)]
    fn of(bytes: [u8; 8]) -> Self {
        const EACH: u64 = u64::MAX / 255;
        let values = u64::from_le_bytes(bytes) ^ (0x30 * EACH);
        Self { values, others: (values | values.wrapping_add(0x76 * EACH)) & (0x80 * EACH) }
    }

    #[inline(always)]
    fn is_full(&self) -> bool {
        self.others == 0
    }

    #[inline(always)]
    fn count(self) -> usize {
        self.others.trailing_zeros() as usize / 8
    }

    /// The number that they make when written after `start`.
    #[inline(always)]
    fn after(self, start: i64) -> i64 {
        const SCALES: [i64; 9] =
            [1, 10, 100, 1_000, 10_000, 100_000, 1_000_000, 10_000_000, 100_000_000];
        // Neighbours merge into numbers of two digits, then of four, then of eight.
        let mut value = self.values.unbounded_shl(64 - 8 * self.count() as u32);
        for (scale, bits, mask) in
            [(10, 8, 0x00ff_00ff_00ff_00ff), (100, 16, 0xffff_0000_ffff), (10_000, 32, 0xffff_ffff)]
        {
            value = (value.wrapping_mul(1 + (scale << bits)) >> bits) & mask;
        }
        start * SCALES[self.count()] + value as i64
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[track_caller]
    fn assert_as_the_general_parser(text: &str) {
        let padded = format!("{text:WINDOW$}");
        let bits = |(value, len): (f32, usize)| (value.to_bits(), len);
        assert_eq!(
            quick(padded.as_bytes()).or(general(padded.as_bytes())).map(bits),
            fast_float2::parse_partial(&padded).ok().map(bits),
            "{text}"
        );
    }

    proptest! {
        #![proptest_config(crate::backend::conformance::seeded(30_000))]

        #[test]
        fn any_text_is_read_as_the_general_parser_reads_it(
            text in "[-+]?0{0,2}[0-9]{0,17}\\.?0{0,3}[0-9]{0,22}([eE][-+]?[0-4]?[0-9]{0,2})?[,:.eé/]?[0-9]?",
        ) {
            assert_as_the_general_parser(&text);
        }

        #[test]
        fn numbers_next_to_a_tie_round_the_right_way(bits in 0u32..0x7f00_0000, digits in 5usize..19) {
            let tie = (f64::from(f32::from_bits(bits)) + f64::from(f32::from_bits(bits + 1))) / 2.0;
            let text = format!("{tie:.digits$e}");
            let (mantissa, power) = text.split_once('e').unwrap();
            assert_as_the_general_parser(&format!("{mantissa}e{:+03}", power.parse::<i32>().unwrap()));
            assert_as_the_general_parser(&format!("-{tie:.digits$}"));
        }
    }
}
