//! Ways to write a number that pass for a code in one cell, and are told only from a whole column.

use serde::{Deserialize, Serialize};

use super::amount::{self, Mark};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Style {
    /// `801.4K`, `2.29M` and `1.5B`.
    Scaled,
    /// `31:47` and `1:02:10`, in the unit of the last part.
    Clock,
}

impl Style {
    pub const ALL: [Self; 2] = [Self::Scaled, Self::Clock];

    /// The value of a cell that is written in this style.
    pub fn value(self, text: &str) -> Option<f64> {
        match self {
            Self::Scaled => {
                let scales = [('k', 1e3), ('K', 1e3), ('M', 1e6), ('B', 1e9)];
                let (stem, scale) = scales
                    .iter()
                    .find_map(|&(letter, scale)| Some((text.strip_suffix(letter)?, scale)))?;
                let has_digit = stem.ends_with(|c: char| c.is_ascii_digit());
                let stem = has_digit.then(|| amount::parse(stem))?.filter(|own| {
                    own.unit.is_empty() && !(own.is_ambiguous() && stem.contains(','))
                })?;
                Some(stem.value(Mark::Point).or(stem.value(Mark::Comma))? * scale)
            }
            Self::Clock => {
                let (first, rest) =
                    text.split_once(':').filter(|_| text.matches(':').count() <= 2)?;
                let sixtieths = |total: f64, part: &str| {
                    let has_two_digits = part.bytes().take_while(u8::is_ascii_digit).count() == 2;
                    Some(
                        60.0 * total
                            + part
                                .parse()
                                .ok()
                                .filter(|part: &f64| has_two_digits && *part < 60.0)?,
                    )
                };
                rest.split(':').try_fold(first.parse::<u32>().ok()?.into(), sixtieths)
            }
        }
    }

    /// For the list of what each column became.
    pub fn remark(self) -> &'static str {
        match self {
            Self::Scaled => " (K, M and B as thousands, millions and billions)",
            Self::Clock => " (1:30 as 90)",
        }
    }
}
