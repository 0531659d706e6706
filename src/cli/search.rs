//! The flags that choose a penalty by cross-validation, and the search itself.

use std::ops::ControlFlow;

use clap::Args;

use super::arguments::{ProblemArgs, count, not_negative};
use super::console::Spinner;
use crate::core::ensure;
use crate::core::group::Group;
use crate::data::table::quote;
use crate::validation::Watch;
use crate::{Dataset, Result, Strengths, Training, Validation};

/// The steps of `--l1 auto`, and its folds unless `--cv` gives them.
const STEPS: i32 = 50;
const FOLDS: usize = 5;

#[derive(Clone, Copy, PartialEq)]
enum L1 {
    Given(f64),
    Auto,
}

fn l1(text: &str) -> Result<L1, &'static str> {
    let given =
        || not_negative(text).map(L1::Given).or(Err("expected auto, or a number of at least 0"));
    if text == "auto" { Ok(L1::Auto) } else { given() }
}

#[derive(Args)]
pub struct SearchArgs {
    /// The λ₁ of the penalty λ₁‖x‖₁, which makes weights zero; auto chooses it by cross-validation
    #[arg(long, value_name = "L|auto", value_parser = l1, allow_negative_numbers = true, help_heading = "Problem")]
    l1: Option<L1>,
    /// Choose the penalty by cross-validation with K stratified folds
    #[arg(long, value_name = "K", value_parser = count, help_heading = "Validation")]
    pub cv: Option<usize>,
    /// The values of λ to try [default: --lambda or -c if given, 0 with --l1, else ten from C = 1e-4 to 1e4]
    #[arg(long, value_name = "L,...", value_delimiter = ',', value_parser = not_negative, requires = "cv", conflicts_with_all = ["lambda", "c"], help_heading = "Validation")]
    lambdas: Vec<f64>,
}

impl SearchArgs {
    pub fn has_l1(&self) -> bool {
        self.l1.is_some_and(|l1| l1 != L1::Given(0.0))
    }

    pub fn has_folds(&self) -> bool {
        self.cv.is_some() || self.l1 == Some(L1::Auto)
    }

    /// The training with its penalty set, the table of those tried, and notices.
    pub fn choose<'a>(
        &self,
        training: Training<'a>,
        problem: &ProblemArgs,
        group: &dyn Group,
    ) -> Result<(Training<'a>, Vec<Validation>, Vec<String>)> {
        let is_given = problem.lambda.or(problem.c).is_some();
        let training = if self.l1.is_some() && !is_given { training.lambda(0.0) } else { training };
        let Some(folds) = self.cv.or((self.l1 == Some(L1::Auto)).then_some(FOLDS)) else {
            let l1 = if let Some(L1::Given(l1)) = self.l1 { l1 } else { 0.0 };
            return Ok((training.l1(l1), Vec::new(), Vec::new()));
        };
        let (path, spinner) =
            (self.path(&training, problem, group)?, Spinner::new("Cross-validating"));
        let (table, mut notices) = training.validate(
            folds,
            &path,
            group,
            Watch::SideBySide(&|progress| {
                spinner.show(progress.iteration());
                ControlFlow::Continue(())
            }),
        )?;
        if self.l1 == Some(L1::Auto) && !problem.standardize {
            notices.extend(doubt_about_scales(
                &table,
                training.resident.data,
                training.shape()?.units(),
            ));
        }
        let best = Validation::best(&table);
        let training =
            best.iter().fold(training, |training, best| training.lambda(best.lambda).l1(best.l1));
        Ok((training, table, notices))
    }

    /// Each fit starts from the last, and strong penalties are the easy end.
    fn path(
        &self,
        training: &Training<'_>,
        problem: &ProblemArgs,
        group: &dyn Group,
    ) -> Result<Vec<Strengths>> {
        let (data, rows) = (training.resident.data, training.chosen_rows()?);
        let mut totals = [data.class_totals(&rows).iter().sum(), rows.len() as f64];
        group.sum(&mut totals)?;
        let of_c = |c: f64| 0.5 / (c * totals[0]);
        let mut lambdas = self.lambdas.clone();
        lambdas.extend(problem.lambda.or(problem.c.map(of_c)));
        if lambdas.is_empty() && self.l1.is_some() {
            lambdas.push(0.0);
        } else if lambdas.is_empty() {
            lambdas.extend((0..10).map(|step| of_c(10f64.powf(f64::from(step) * 8.0 / 9.0 - 4.0))));
        }
        lambdas.sort_by(|a, b| b.total_cmp(a));
        let l1s = match self.l1 {
            None => vec![0.0],
            Some(L1::Given(l1)) => vec![l1],
            Some(L1::Auto) => {
                let largest = training.largest_l1_among(group)?;
                ensure!(
                    largest > 0.0,
                    "all weights are zero without any L1 penalty, so there is none to choose"
                );
                // As in glmnet. With fewer rows than features, a fainter penalty would only interpolate.
                let span: f64 =
                    if totals[1] < data.features().columns() as f64 { 1e-2 } else { 1e-4 };
                (0..STEPS)
                    .map(|step| largest * span.powf(f64::from(step) / f64::from(STEPS - 1)))
                    .collect()
            }
        };
        Ok(lambdas
            .iter()
            .flat_map(|&lambda| l1s.iter().map(move |&l1| Strengths { lambda, l1 }))
            .collect())
    }
}

/// A penalty weighs less on a column of large values. If some are far larger than the rest, the strongest third of the
/// path is spent on those alone, and the weakest penalty may still hold the others at zero.
fn doubt_about_scales(table: &[Validation], data: &Dataset<'_>, units: usize) -> Option<String> {
    const FAR_LARGER: f32 = 30.0;
    let spans =
        Vec::from_iter(data.features().ranges().iter().map(|range| range.max() - range.min()));
    let mut sorted = Vec::from_iter(spans.iter().copied().filter(|&span| span > 0.0));
    sorted.sort_unstable_by(f32::total_cmp);
    let (typical, widest) = (*sorted.get(sorted.len().checked_sub(1)? / 2)?, *sorted.last()?);
    let large = sorted.iter().filter(|&&span| span > FAR_LARGER * typical).count();
    (large > 0 && table.get(STEPS as usize / 3)?.nonzero <= (large * units) as f64).then_some(())?;
    let name = &data.schema.names_or_numbers(spans.len())
        [spans.iter().position(|&span| span == widest)?];
    Some(format!(
        "the scale of {} rules the search, since it spans {:.0} times as much as a typical column; --standardize \
         penalises all columns alike",
        quote(name),
        widest / typical
    ))
}
