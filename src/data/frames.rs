//! Arrays and data frames, for the Python package. This module is not part of the library's interface.

use serde::{Deserialize, Serialize};

pub use super::array::{Array, ArrayLayout};
use super::origins::Origins;
use super::peers::NoPeers;
use super::table::{
    self, Baseline, Caller, Cells, Encoder, Encoding, Heading, Kept, Learned, Rules, Table, Wish,
    Word, Words,
};
use crate::core::ensure;
use crate::{Dataset, Error, Matrix, Result};

/// The cells of one column. Among numbers, NaN is a gap.
pub enum Series {
    Numbers(Vec<f64>),
    /// Days since 1970.
    Days(Vec<f64>),
    /// Positions in a list of spellings; any position past its end is a gap.
    Text {
        codes: Vec<u32>,
        spellings: Vec<String>,
        categorical: bool,
    },
}

/// How the columns of a frame become features.
#[derive(Serialize, Deserialize)]
pub struct FrameEncoding {
    columns: Encoding,
    origins: Origins,
    /// The words for gaps of a model that the command trained.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    gaps: Vec<String>,
}

fn table(columns: Vec<Series>) -> Result<Table> {
    let mut lengths = columns.iter().map(|series| match series {
        Series::Numbers(values) | Series::Days(values) => values.len(),
        Series::Text { codes, .. } => codes.len(),
    });
    let rows = lengths.next().unwrap_or(0);
    ensure!(lengths.all(|len| len == rows), "the columns differ in length");
    let cells = |series| match series {
        Series::Numbers(values) => Cells::Doubles(values),
        Series::Days(values) => Cells::Days(values),
        Series::Text { mut codes, spellings, .. } => {
            codes.iter_mut().for_each(|code| *code = (*code).min(spellings.len() as u32));
            let words = spellings.iter().map(|text| Word::of_text(text)).chain([Word::GAP]);
            Cells::Words(Words::from_codes(codes, words).into())
        }
    };
    Ok(Table { rows, columns: columns.into_iter().map(cells).collect(), ..Table::default() })
}

fn rules() -> Rules {
    Rules { named: true, doubles: true, caller: Caller::Python, ..Rules::default() }
}

impl FrameEncoding {
    /// Learns the encoding of a frame. Also returns its features, and notices.
    pub fn learn(
        names: Vec<String>,
        columns: Vec<Series>,
        weights: Option<&[f64]>,
        baseline: Baseline,
    ) -> Result<(Self, Matrix<'static>, Vec<String>)> {
        ensure!(names.len() == columns.len(), "there must be a name for each column");
        let heading = |(name, series): (String, &Series)| match series {
            Series::Text { categorical: true, .. } => Heading { name, wish: Wish::Factor },
            _ => Heading { name, wish: Wish::Any },
        };
        let headings = Vec::from_iter(names.into_iter().zip(&columns).map(heading));
        let table = table(columns)?;
        let (rows, rules) = (table.rows, Rules { baseline, ..rules() });
        ensure!(rows > 0, "the frame has no rows");
        let suit =
            |all: &[f64]| all.len() == rows && all.iter().all(|w| *w >= 0.0 && w.is_finite());
        ensure!(weights.is_none_or(suit), "each row needs a finite weight of at least 0");
        let Learned { features, encoding, notices } =
            table::learn(table, &headings, weights, &mut Kept::all(rows), &rules, &NoPeers)?;
        Ok((
            Self { columns: encoding, origins: features.origins().clone(), gaps: Vec::new() },
            features,
            notices,
        ))
    }

    /// The features of new rows, and notices. `columns` are those of [`Self::inputs`].
    pub fn encode(&self, columns: Vec<Series>) -> Result<(Matrix<'static>, Vec<String>)> {
        let inputs = self.inputs();
        ensure!(columns.len() == inputs.len(), "the model needs {} columns", inputs.len());
        // Messages count the columns as the training frame had them.
        let mut table = table(columns)?;
        table.mark_gaps(&self.gaps);
        let given =
            std::mem::replace(&mut table.columns, vec![Cells::Absent; self.columns.0.len()]);
        inputs.iter().zip(given).for_each(|(&column, cells)| table.columns[column] = cells);
        let mut encoder = Encoder::new(&self.columns, &self.origins, inputs, rules());
        let keep = &mut Kept::all(table.rows);
        Ok((encoder.encode(table, keep)?, encoder.notices()))
    }

    /// The positions in the training frame of the columns that give features.
    pub fn inputs(&self) -> Vec<usize> {
        self.columns.input_columns().collect()
    }

    /// The first feature of each of [`Self::inputs`].
    pub fn first_features(&self) -> Vec<usize> {
        self.columns.inputs().map(|(_, feature)| feature).collect()
    }

    pub fn feature_names(&self) -> Vec<String> {
        self.columns.feature_names()
    }

    pub fn to_json(&self) -> String {
        serde_json::to_string(self).expect("every key is a string")
    }

    pub fn from_json(text: &str) -> Result<Self> {
        let sound = |this: &Self| this.origins.suit(this.columns.features());
        let this = serde_json::from_str(text).ok().filter(sound);
        this.ok_or_else(|| Error::Invalid("the encoding is damaged, or from a later astr".into()))
    }
}

/// A matrix of which these features, and no others, were given as `f32`.
pub fn with_single_columns(matrix: Matrix<'_>, mut features: Vec<usize>) -> Matrix<'_> {
    features.sort_unstable();
    matrix.with_single_columns(features)
}

/// The stored values of a matrix as they were given: unrounded, and with their origins in them. It is
/// `None` if those are the stored values themselves.
pub fn doubles(matrix: &Matrix<'_>) -> Result<Option<Vec<f64>>> {
    matrix.fetch_doubles()?;
    let origins = matrix.origins().of_each(matrix.columns());
    let entries = (0..matrix.rows()).flat_map(|row| matrix.entries(row));
    let differ = matrix.may_be_rounded() || !matrix.origins().is_empty();
    Ok(differ.then(|| entries.map(|(j, value)| value + origins[j]).collect()))
}

/// Pairs each row with a real target for each output of a network.
pub fn with_targets(features: Matrix<'_>, columns: Vec<Vec<f64>>) -> Result<Dataset<'_>> {
    let rows = features.rows();
    let data = Dataset::regression(features, vec![0.0; rows])?.with_target_columns(columns)?;
    data.check_targets(super::Domain::Any).map(|()| data)
}
