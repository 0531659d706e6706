//! A store made of stores: cards that each hold a range of the rows, and the host for those before.
//!
//! All parts work at once. Their results are added in `f64` and in order, so runs repeat exactly.

mod crew;
#[cfg(test)]
mod tests;

use std::collections::hash_map::Entry;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use crew::{Crew, Desk, Part};

use super::{Account, Arithmetic, Kernels, Losses, Products, Store, Survey, Weighted};
use crate::core::vector::{add_scaled, scaled};
use crate::predictor::Shape;
use crate::{Curvature, CurvatureKind, FiniteSum, Result, Sample};

pub(crate) struct Split<'a> {
    /// Works the rows before those of the first card, if there are any. Being the first of the data
    /// set, they need neither a copy nor a list.
    pub host: Option<Arc<dyn Store + 'a>>,
    /// One range after another, up to the last row. Each store counts from the start of its range.
    pub cards: Vec<(Range<usize>, Arc<dyn Store>)>,
}

impl Store for Split<'_> {
    fn kernels(&self, shape: &Shape) -> Kernels<'_> {
        let crew = Rc::new(Crew::new(self, shape));
        let kernels = || Box::new(SplitKernels(crew.clone()));
        Kernels { losses: kernels(), products: kernels(), arithmetic: Arithmetic::SINGLE }
    }
}

struct SplitKernels<'a>(Rc<Crew<'a>>);

fn total(parts: Vec<Vec<f64>>) -> Vec<f64> {
    let add = |mut total: Vec<f64>, part: Vec<f64>| {
        add_scaled(&mut total, 1.0, &part);
        total
    };
    parts.into_iter().reduce(add).unwrap_or_default()
}

fn part_of(rows: &Weighted, part: &Part) -> Weighted {
    let own = rows.per_row * part.positions.start..rows.per_row * part.positions.end;
    Weighted {
        rows: part.rows.clone(),
        per_row: rows.per_row,
        coefficients: rows.coefficients[own].into(),
    }
}

/// What the parts of a matrix are made from.
enum Recipe {
    /// The mean curvature of the losses at a point.
    Losses(Vec<f64>, CurvatureKind),
    Rows(Weighted),
}

impl Recipe {
    /// The part's term of the product with `vector`. Its matrix stays on the desk as `number`.
    fn product(
        &self,
        desk: &mut Desk<'_>,
        number: u64,
        part: &Part,
        vector: &[f64],
    ) -> Result<Vec<f64>> {
        let Kernels { losses, products, .. } = desk.kernels;
        let matrix = match desk.matrices.entry(number) {
            Entry::Occupied(held) => held.into_mut(),
            Entry::Vacant(place) => place.insert(match self {
                Self::Losses(x, kind) => losses.curvature(x, &part.rows, *kind)?,
                Self::Rows(rows) => products.hessian(&part_of(rows, part))?,
            }),
        };
        let mut product = vec![0.0; vector.len()];
        matrix.multiply(vector, &mut product)?;
        Ok(if let Self::Losses(..) = self { scaled(part.share, &product) } else { product })
    }
}

struct SplitMatrix<'a> {
    crew: &'a Crew<'a>,
    number: u64,
    recipe: Arc<Recipe>,
    parts: Vec<Part>,
    host: Option<Desk<'a>>,
}

impl<'a> SplitMatrix<'a> {
    fn new(crew: &'a Crew<'a>, sample: &Sample, recipe: Recipe) -> Self {
        let (number, parts, host) = (crew.new_matrix(), crew.parts(sample), crew.host_desk());
        Self { crew, number, recipe: recipe.into(), parts, host }
    }
}

impl Curvature for SplitMatrix<'_> {
    fn multiply(&mut self, vector: &[f64], product: &mut [f64]) -> Result<()> {
        let vector = Arc::<[f64]>::from(vector);
        let terms = self.crew.run_at(
            self.host.as_mut(),
            &self.parts,
            |part| (self.recipe.clone(), self.number, part.clone(), vector.clone()),
            |desk, (recipe, number, part, vector)| recipe.product(desk, number, &part, &vector),
        )?;
        product.copy_from_slice(&total(terms));
        Ok(())
    }
}

impl Drop for SplitMatrix<'_> {
    fn drop(&mut self) {
        self.crew
            .ask_cards(self.number, |desk, number| Ok(desk.matrices.remove(&number).is_some()));
    }
}

/// Gives each part a vector that all share.
fn with(vector: &[f64]) -> impl Fn(&Part) -> (Arc<[f64]>, Part) + use<> {
    let vector = Arc::<[f64]>::from(vector);
    move |part| (vector.clone(), part.clone())
}

impl FiniteSum for SplitKernels<'_> {
    fn terms(&self) -> usize {
        self.0.rows()
    }

    fn dimension(&self) -> usize {
        self.0.shape.dimension()
    }

    fn value(&self, x: &[f64], sample: &Sample) -> Result<f64> {
        let values = self.0.run(sample, with(x), |desk, (x, part)| {
            Ok(part.share * desk.kernels.losses.value(&x, &part.rows)?)
        })?;
        Ok(values.iter().sum())
    }

    fn gradient(&self, x: &[f64], sample: &Sample, gradient: &mut [f64]) -> Result<f64> {
        let mean = total(self.0.run(sample, with(x), |desk, (x, part)| {
            let mut mean = vec![0.0; x.len() + 1];
            mean[x.len()] = desk.kernels.losses.gradient(&x, &part.rows, &mut mean[..x.len()])?;
            Ok(scaled(part.share, &mean))
        })?);
        gradient.copy_from_slice(&mean[..x.len()]);
        Ok(mean[x.len()])
    }

    fn curvature(
        &self,
        x: &[f64],
        sample: &Sample,
        kind: CurvatureKind,
    ) -> Result<Box<dyn Curvature + '_>> {
        Ok(Box::new(SplitMatrix::new(&self.0, sample, Recipe::Losses(x.into(), kind))))
    }
}

impl Losses for SplitKernels<'_> {
    fn survey(
        &self,
        x: &[f64],
        sample: &Sample,
        kind: CurvatureKind,
        scales: &[f64],
    ) -> Result<Survey> {
        let (point, scales) = (with(x), Arc::<[f64]>::from(scales));
        let parts = self.0.run(
            sample,
            |part| (point(part), kind, scales.clone()),
            |desk, ((x, part), kind, scales)| {
                desk.kernels.losses.survey(&x, &part.rows, kind, &scales)
            },
        )?;
        let mut all = Survey::default();
        for part in parts {
            all.curvatures.extend(part.curvatures);
            all.lengths.extend(part.lengths);
        }
        Ok(all)
    }

    fn moments(&self, x: &[f64], sample: &Sample, seed: u32) -> Result<Vec<f64>> {
        let point = with(x);
        Ok(total(self.0.run(
            sample,
            |part| (point(part), seed.wrapping_add(part.positions.start as u32)),
            |desk, ((x, part), seed)| desk.kernels.losses.moments(&x, &part.rows, seed),
        )?))
    }

    fn is_on_card(&self) -> bool {
        true
    }

    fn charge(&self, account: &Account) {
        self.0.charge(account);
    }
}

impl Products for SplitKernels<'_> {
    fn times(&self, layer: &[f64], sample: &Sample) -> Result<Vec<f64>> {
        let parts = self.0.run(sample, with(layer), |desk, (layer, part)| {
            desk.kernels.products.times(&layer, &part.rows)
        })?;
        Ok(parts.concat())
    }

    fn add_rows(&self, rows: &Weighted, squared: bool) -> Result<Vec<f64>> {
        Ok(total(self.0.run(
            &rows.rows,
            |part| (part_of(rows, part), squared),
            |desk, (rows, squared)| desk.kernels.products.add_rows(&rows, squared),
        )?))
    }

    fn hessian(&self, rows: &Weighted) -> Result<Box<dyn Curvature + '_>> {
        Ok(Box::new(SplitMatrix::new(&self.0, &rows.rows, Recipe::Rows(rows.clone()))))
    }

    fn gram(&self, rows: &Weighted, columns: &[u32]) -> Result<Vec<f64>> {
        Ok(total(self.0.run(
            &rows.rows,
            |part| (part_of(rows, part), columns.to_vec()),
            |desk, (rows, columns)| desk.kernels.products.gram(&rows, &columns),
        )?))
    }
}
