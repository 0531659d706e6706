//! What each column of a table became. A model file holds this under `columns`.

use serde::{Deserialize, Serialize};

use super::notation::Notation;

/// In the name of a feature, this stands for a gap.
const MISSING: &str = "(missing)";

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Encoding(pub Vec<Field>);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Field {
    /// Without a header, the column's number.
    pub name: String,
    #[serde(flatten)]
    pub role: Role,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "role", rename_all = "snake_case")]
pub(crate) enum Role {
    Label,
    Weight,
    Offset,
    Exposure,
    LeftOut { reason: Reason },
    Number(Quantity),
    Date(Quantity),
    Factor(Factor),
}

/// Why a column is left out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Reason {
    Asked,
    Id,
    RowNumbers,
    /// Text that is distinct in most rows.
    Distinct,
    Empty,
}

/// One feature, and then one that marks the gaps if training had any.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Quantity {
    /// What a gap takes. Without it, a gap is refused.
    pub mean: Option<f64>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub missing: bool,
    #[serde(flatten)]
    pub notation: Notation,
}

/// One feature for each level, and then one for the gaps if training had any.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Factor {
    pub levels: Vec<String>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub missing: bool,
    /// Whether the first level has no feature.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub baseline: bool,
    /// Whether spellings that differ at all are different levels.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub exact: bool,
}

impl Factor {
    /// The levels that have a feature.
    pub fn featured(&self) -> &[String] {
        &self.levels[usize::from(self.baseline).min(self.levels.len())..]
    }
}

impl Role {
    pub fn quantity(&self) -> Option<&Quantity> {
        match self {
            Self::Number(quantity) | Self::Date(quantity) => Some(quantity),
            _ => None,
        }
    }

    /// Whether the model reads the column.
    pub fn is_input(&self) -> bool {
        matches!(self, Self::Number(_) | Self::Date(_) | Self::Factor(_))
    }

    pub fn features(&self) -> usize {
        match self {
            Self::Number(quantity) | Self::Date(quantity) => 1 + usize::from(quantity.missing),
            Self::Factor(factor) => factor.featured().len() + usize::from(factor.missing),
            _ => 0,
        }
    }
}

impl Encoding {
    /// Columns of numbers, each one feature, about which nothing more is known.
    pub fn of_numbers(names: impl Iterator<Item = String>) -> Self {
        Self(names.map(|name| Field { name, role: Role::Number(Quantity::default()) }).collect())
    }

    /// The columns that the model reads, each with the position of its first feature.
    pub fn inputs(&self) -> impl Iterator<Item = (&Field, usize)> {
        let inputs = self.0.iter().filter(|field| field.role.is_input());
        inputs.scan(0, |next, field| {
            Some((field, std::mem::replace(next, *next + field.role.features())))
        })
    }

    /// The position of each of [`Self::inputs`] among the columns of the training table.
    pub fn input_columns(&self) -> impl Iterator<Item = usize> {
        (0..self.0.len()).filter(|&column| self.0[column].role.is_input())
    }

    pub fn features(&self) -> usize {
        self.0.iter().map(|field| field.role.features()).sum()
    }

    /// Whether a column is added to the score.
    pub fn has_offsets(&self) -> bool {
        self.0.iter().any(|field| matches!(field.role, Role::Offset | Role::Exposure))
    }

    pub fn has_styles(&self) -> bool {
        self.0
            .iter()
            .filter_map(|field| field.role.quantity())
            .any(|quantity| quantity.notation.style.is_some())
    }

    /// Whether each input is a bare number and one feature, and nothing else is read.
    pub fn is_plain(&self) -> bool {
        let plain = |quantity: &Quantity| {
            !quantity.missing
                && quantity.notation.unit.is_empty()
                && quantity.notation.style.is_none()
        };
        !self.has_offsets()
            && self
                .inputs()
                .all(|(field, _)| matches!(&field.role, Role::Number(one) if plain(one)))
    }

    /// `column` for a number, and `column=level` for a level.
    pub fn feature_names(&self) -> Vec<String> {
        let mut names = Vec::with_capacity(self.features());
        for (Field { name, role }, first) in self.inputs() {
            match role {
                Role::Factor(factor) => {
                    names.extend(factor.featured().iter().map(|level| format!("{name}={level}")));
                }
                _ => names.push(name.clone()),
            }
            if names.len() < first + role.features() {
                names.push(format!("{name}={MISSING}"));
            }
        }
        names
    }
}
