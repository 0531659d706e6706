//! Turns rows as they were read into features, classes and weights.
//!
//! Much of that depends on all the rows, so the processes of a job do it together.

mod carried;
pub mod classes;
mod numbers;
mod offsets;
mod reals;

use self::carried::Carried;
use self::classes::Naming;
use super::layout::summaries;
use super::options::LabelKind;
use super::request::Request;
use super::roles::plan::{Contents, Plan};
use super::rows::{Exact, Features, Rows};
use crate::core::ensure;
use crate::data::peers::Peers;
use crate::data::table::amount::Mark;
use crate::data::table::{
    self, Encoder, Encoding, Gaps, Hint, Kept, Learned, Places, Rules, Table, Words,
};
use crate::data::{Schema, Targets, limits};
use crate::{Dataset, Error, Matrix, Result};
use numbers::Setting;

/// One process's rows of a file.
pub(crate) struct Raw {
    pub rows: Rows,
    pub contents: Contents,
    /// `Some` if the features have doubles that were not kept.
    pub recall: Option<Backer>,
}

/// Gives settled features the way back to their doubles, from their schema and the rows that were kept.
pub type Backer = Box<dyn FnOnce(Matrix<'static>, &Schema, Kept) -> Matrix<'static>>;

/// Rows that may have no labels.
pub(crate) struct Batch {
    pub features: Matrix<'static>,
    pub labels: Option<Targets>,
    /// The rows that the labels belong to. Others have none only if every row was asked for.
    #[cfg_attr(not(feature = "cli"), allow(dead_code))]
    pub labelled: Kept,
    pub weights: Option<Vec<f64>>,
    pub offsets: Option<Vec<f64>>,
    pub carried: Carried,
}

/// All the rows of a file.
pub(crate) struct Settled {
    pub batch: Batch,
    pub schema: Schema,
    /// Whether entries beyond the model's features were ignored.
    #[cfg_attr(not(feature = "cli"), allow(dead_code))]
    pub truncated: bool,
}

impl From<Dataset<'static>> for Raw {
    fn from(data: Dataset<'static>) -> Self {
        let rows = Rows::new(data.features().rows(), Features::Settled(data.features().clone()));
        let rows = rows.with_classes(data.labels().indices().into(), data.labels().classes());
        Self { rows, contents: Contents::Numbers(data.schema), recall: None }
    }
}

impl Raw {
    pub fn settle(self, request: &Request<'_>, peers: &impl Peers) -> Result<Settled> {
        let Self { rows, contents, recall } = self;
        ensure!(peers.total(rows.count)? > 0, "there are no rows of data");
        let headings = match &contents {
            Contents::Table(plan) => plan.headings.clone(),
            Contents::Numbers(_) => Vec::new(),
        };
        let kinds = peers.gather((matches!(rows.features, Features::Sparse(_)), headings))?;
        let alike = kinds.iter().all(|kind| *kind == kinds[0]);
        ensure!(alike, "the files differ in their format or their columns");

        let encoding = contents.encoding(request.like);
        let mut settler = Settler::new(&contents, encoding.as_deref(), request);
        let (mut batch, keep) = settler.settle(rows, peers)?;
        let (schema, truncated) = (std::mem::take(&mut settler.schema), settler.truncated);
        settler.finish();
        if let Some(back) = recall {
            batch.features = back(batch.features, &schema, keep);
        }
        Ok(Settled { batch, schema, truncated })
    }
}

impl Settled {
    pub fn into_dataset(self) -> Result<Dataset<'static>> {
        let Batch { features, labels, weights, offsets, carried, .. } = self.batch;
        let no_labels = "there are no labels; give them with --label COLUMN or --labels FILE";
        let mut data = Dataset::of(features, labels.ok_or(Error::Invalid(no_labels.into()))?)?;
        data.schema = self.schema;
        (data.groups, data.clusters) =
            (carried.groups.map(Into::into), carried.clusters.map(Into::into));
        data = offsets.into_iter().try_fold(data, Dataset::with_offsets)?;
        weights.into_iter().try_fold(data, Dataset::with_weights_f64)
    }
}

/// What is taken out of a table before the rest is encoded.
#[derive(Default)]
struct Taken {
    places: Places,
    reals: Option<Vec<f64>>,
    offsets: Option<Vec<f64>>,
    /// The rows that were left out for lack of an offset.
    incomplete: usize,
}

/// The label of each row.
enum Written {
    /// With whether each spelling is a gap.
    Words(Words, Vec<bool>),
    /// NaN is a gap.
    Reals(Vec<f64>),
}

impl Written {
    /// The rows that have none.
    fn gaps(&self) -> Vec<usize> {
        match self {
            Self::Words(words, gaps) => words.rows_among(gaps),
            Self::Reals(reals) => (0..reals.len()).filter(|&row| reals[row].is_nan()).collect(),
        }
    }

    fn retain(&mut self, keep: &Kept) {
        match self {
            Self::Words(words, _) => keep.retain(&mut words.codes, 1),
            Self::Reals(reals) => keep.retain(reals, 1),
        }
    }
}

/// Settles the rows of one file: all at once for training, and perhaps in batches for a model.
pub struct Settler<'a> {
    request: &'a Request<'a>,
    plan: Option<&'a Plan>,
    rules: Rules,
    encoder: Option<Encoder<'a>>,
    schema: Schema,
    truncated: bool,
    notices: Vec<String>,
}

impl<'a> Settler<'a> {
    pub fn new(
        contents: &'a Contents,
        encoding: Option<&'a Encoding>,
        request: &'a Request<'a>,
    ) -> Self {
        let (options, like) = (request.options, request.like);
        let plan = if let Contents::Table(plan) = contents { Some(plan) } else { None };
        let rules = Rules {
            named: plan.is_some_and(|plan| plan.named),
            gaps: options.gaps(),
            exact_text: options.exact_text,
            doubles: options.double_precision,
            baseline: options.baseline,
            mark: plan.map_or(Hint::None, |plan| plan.mark),
            caller: request.caller(),
        };
        let encoder = plan.zip(encoding).zip(like).map(|((plan, encoding), like)| {
            Encoder::new(encoding, &like.schema.origins, plan.inputs.iter().copied(), rules)
        });
        let schema = match (contents, like) {
            (Contents::Numbers(schema), _) => schema.clone(),
            (_, Some(like)) if like.schema.table.is_some() => like.schema.clone(),
            (Contents::Table(plan), _) => plan.schema(None),
        };
        Self { request, plan, rules, encoder, schema, truncated: false, notices: Vec::new() }
    }

    /// Also returns which of the rows were kept.
    pub fn settle(&mut self, mut rows: Rows, peers: &impl Peers) -> Result<(Batch, Kept)> {
        let mut keep = Kept::all(rows.count);
        self.leave_out_summaries(&mut rows, &mut keep, peers)?;
        let whole = keep.count();
        let mut carried = match (self.plan, &rows.features) {
            (Some(plan), Features::Table(table)) => {
                Carried::take(table, plan, (self.rules.gaps, &mut keep), peers)?
            }
            _ => Carried::default(),
        };
        let groupless = whole - keep.count();
        let Taken { places, reals, mut offsets, incomplete } =
            peers.agree(self.take_columns(&mut rows, &mut keep))?;
        let mut labels = self.read_labels(rows.labels.take(), reals, &places, peers)?;
        if let Some(labels) = labels.as_ref().filter(|_| !self.request.every_row) {
            self.leave_out_unlabelled(labels.gaps(), &places, &mut keep, peers)?;
        }
        let complete = keep.count() + incomplete + groupless;
        peers.agree(self.mind_weights(rows.weights.as_deref(), &places, &mut keep))?;
        if let Some(Written::Reals(reals)) = labels.as_ref().filter(|_| !self.request.every_row) {
            peers.agree(reals::check(reals, self.request.domain, &places, &keep))?;
        }

        let mut weights = rows.weights.take();
        let features = peers.agree(self.features(rows, weights.as_deref(), &mut keep, peers))?;
        ensure!(
            self.request.every_row || peers.total(features.rows())? > 0,
            "every row has a missing value"
        );
        if let dropped @ 1.. = peers.total(complete - features.rows())? {
            self.notices.push(format!("{dropped} rows with a missing value were left out"));
        }

        weights.iter_mut().for_each(|weights| keep.retain(weights, 1));
        offsets.iter_mut().for_each(|offsets| keep.retain(offsets, 1));
        carried.retain(&keep);
        let mut labelled = Kept::all(keep.count());
        if let Some(labels) = &mut labels {
            labels.retain(&keep);
            labels.gaps().into_iter().for_each(|row| labelled.leave_out(row));
            labels.retain(&labelled);
        }
        let labels = labels.map(|labels| match labels {
            Written::Words(words, _) => self.naming().labels(words, peers).map(Targets::Classes),
            Written::Reals(reals) => Ok(Targets::Reals(reals.into())),
        });
        Ok((
            Batch { features, labels: labels.transpose()?, labelled, weights, offsets, carried },
            keep,
        ))
    }

    /// The features of the rows to `keep`. The rules may add to those that are left out.
    pub fn features(
        &mut self,
        Rows { features, exact, is_single, .. }: Rows,
        weights: Option<&[f64]>,
        keep: &mut Kept,
        peers: &impl Peers,
    ) -> Result<Matrix<'static>> {
        match features {
            Features::Table(table) => self.encode(table, weights, keep, peers),
            numbers => self.lay_out(numbers, exact, (keep, is_single), peers),
        }
    }

    /// Decides whether labels that came as `words` are classes or real targets.
    fn read_labels(
        &mut self,
        words: Option<Words>,
        reals: Option<Vec<f64>>,
        places: &Places,
        peers: &impl Peers,
    ) -> Result<Option<Written>> {
        let Some(words) = words else { return Ok(reals.map(Written::Reals)) };
        let mut kind = self.plan.map_or(self.request.label_kind(), |plan| plan.label_kind);
        if kind == LabelKind::Either {
            kind = reals::decide(&words, self.plan, &self.rules, (self.request.listener, peers))?;
        }
        if kind != LabelKind::Numbers {
            return classes::gaps(&words, peers).map(|gaps| Some(Written::Words(words, gaps)));
        }
        self.rules.baseline = self.request.baseline_of_reals.unwrap_or(self.rules.baseline);
        peers
            .agree(reals::parse(words, self.plan, places, &self.rules))
            .map(|reals| Some(Written::Reals(reals)))
    }

    /// Tells what was noticed in all the rows.
    pub fn finish(mut self) {
        if let Some(like) = self.request.like.filter(|_| self.truncated) {
            self.notices
                .push(format!("features beyond the model's {} were ignored", like.features));
        }
        self.notices.extend(self.encoder.iter().flat_map(Encoder::notices));
        self.notices.into_iter().for_each(|notice| self.request.listener.notice(notice));
    }

    fn naming(&mut self) -> Naming<'_> {
        Naming {
            known: self.request.like.and_then(|like| like.classes),
            decimal_comma: self.rules.mark.or_point() == Mark::Comma,
            exact: self.rules.exact_text,
            complete: !self.request.every_row,
            notices: &mut self.notices,
        }
    }

    fn leave_out_summaries(
        &self,
        rows: &mut Rows,
        keep: &mut Kept,
        peers: &impl Peers,
    ) -> Result<()> {
        let (Some(plan), Features::Table(table), false) =
            (self.plan, &mut rows.features, self.request.every_row)
        else {
            return Ok(());
        };
        let read = Vec::from_iter((0..plan.headings.len()).filter(|&column| plan.reads(column)));
        for row in summaries::find(
            table,
            (&read, plan.mark.or_point()),
            &rows.signs,
            (self.request.listener, peers),
        )? {
            // Its cells must have no say in what the columns hold.
            table.blank(row);
            keep.leave_out(row);
        }
        Ok(())
    }

    /// Takes the labels, weights and offsets out of a table.
    fn take_columns(&mut self, rows: &mut Rows, keep: &mut Kept) -> Result<Taken> {
        let (Some(plan), Features::Table(table)) = (self.plan, &mut rows.features) else {
            return Ok(Taken::default());
        };
        let is_real = plan.label_kind == LabelKind::Numbers;
        if let Some(column) = plan.label.filter(|_| !is_real) {
            rows.labels = Some(table.take_words(column));
        }
        let mut numbers = |column: usize| {
            table::take_numbers(table, column, &plan.headings[column].name, &self.rules)
        };
        let reals = plan.label.filter(|_| is_real).map(&mut numbers).transpose()?;
        rows.weights = plan.weight.map(numbers).transpose()?.or(rows.weights.take());
        let before = keep.count();
        let offsets = offsets::take(table, plan, &self.rules, keep)?;
        Ok(Taken {
            places: table.places.clone(),
            reals,
            offsets,
            incomplete: before - keep.count(),
        })
    }

    fn leave_out_unlabelled(
        &mut self,
        mut rows: Vec<usize>,
        places: &Places,
        keep: &mut Kept,
        peers: &impl Peers,
    ) -> Result<()> {
        rows.retain(|&row| keep.has(row));
        let lost = peers.total(rows.len())?;
        if lost == 0 {
            return Ok(());
        }
        let question = self.plan.and_then(|plan| plan.question.as_ref());
        match (self.rules.gaps, question) {
            (Gaps::Impute | Gaps::Refuse, Some(question)) => {
                return Err(Error::Invalid(question.clone()));
            }
            (Gaps::Refuse, None) => {
                let message = "the label is missing; --missing drop leaves out such rows";
                let row = rows.first().copied();
                peers.agree(row.map_or(Ok(()), |row| Err(places.fault(row, message.into()))))?;
            }
            _ => {}
        }
        ensure!(lost < peers.total(keep.count())?, "every row's label is missing");
        self.notices.push(format!("{lost} rows with a missing label were left out"));
        rows.into_iter().for_each(|row| keep.leave_out(row));
        Ok(())
    }

    fn mind_weights(
        &self,
        weights: Option<&[f64]>,
        places: &Places,
        keep: &mut Kept,
    ) -> Result<()> {
        for (row, &weight) in weights.unwrap_or_default().iter().enumerate() {
            let message = match weight {
                _ if !keep.has(row) || (0.0..=limits::WEIGHT).contains(&(weight as f32)) => {
                    continue;
                }
                _ if weight.is_nan() && self.rules.gaps == Gaps::Drop => {
                    keep.leave_out(row);
                    continue;
                }
                _ if weight.is_nan() => {
                    "the weight is missing; --missing drop leaves out such rows".into()
                }
                _ => format!(
                    "the weight is {}, but must be from 0 to {:e}",
                    weight as f32,
                    limits::WEIGHT
                ),
            };
            return Err(places.fault(row, message));
        }
        Ok(())
    }

    fn encode(
        &mut self,
        table: Table,
        weights: Option<&[f64]>,
        keep: &mut Kept,
        peers: &impl Peers,
    ) -> Result<Matrix<'static>> {
        if let Some(encoder) = &mut self.encoder {
            return encoder.encode(table, keep);
        }
        let plan = self.plan.expect("a table comes with a plan");
        let Learned { features, encoding, notices } =
            table::learn(table, &plan.headings, weights, keep, &self.rules, peers)?;
        let inputs = encoding.input_columns().zip(encoding.inputs());
        let singles = inputs.filter(|(column, _)| plan.singles.binary_search(column).is_ok());
        let features = features.with_single_columns(singles.map(|(_, input)| input.1).collect());
        self.schema = Schema { origins: features.origins().clone(), ..plan.schema(Some(encoding)) };
        self.notices.extend(notices);
        Ok(features)
    }

    fn lay_out(
        &mut self,
        mut features: Features,
        mut exact: Vec<(usize, Exact)>,
        (keep, is_single): (&Kept, bool),
        peers: &impl Peers,
    ) -> Result<Matrix<'static>> {
        peers.agree(features.retain(keep))?;
        exact.iter_mut().for_each(|(_, values)| keep.retain(values, 1));
        let setting = Setting {
            rows: keep.count(),
            exact,
            like: self.request.like,
            doubles: self.rules.doubles && !is_single,
            peers,
        };
        let matrix = match features {
            Features::Settled(matrix) => setting.settled(matrix)?,
            Features::Dense { values, columns } => setting.dense(values, columns)?,
            Features::Sparse(sparse) => {
                let indexed = setting.sparse(sparse, self.schema.index_base)?;
                self.schema.index_base = Some(indexed.base);
                self.truncated |= indexed.truncated;
                indexed.matrix
            }
            Features::Table(_) => unreachable!("a table is encoded"),
        };
        self.schema.origins = matrix.origins().clone();
        Ok(matrix)
    }
}
