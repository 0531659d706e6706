//! A network's steps on the CPU. The weights stay in single precision and in the kernels' layout, and
//! all threads share each phase of a step: the gradient by rows, and the rest by tiles of weights.

use std::ops::Range;

use faer::{Mat, MatMut, MatRef};

use super::layer::{Input, Layer};
use super::moments;
use super::propagation::Propagation;
use super::rows::{Rows, aligned, reuse};
use super::store::CpuStore;
use crate::backend::descent::{self, Completion, Descent, Inverse, Outcome, Pace, Pending, Round};
use crate::core::lanes::{LANES, Lanes, Portable};
use crate::core::real::wide_sum;
use crate::core::workers::Workers;
use crate::predictor::Shape;
use crate::{CurvatureKind, Result, Sample};

/// The most rows in a block. Its levels then share the second-level cache with the weights and the sums.
const BLOCK: usize = 128;
/// The multiplications from which a gradient is shared among threads, and the weights from which the
/// rest of a step is.
const SHARED_STEP: usize = 1 << 19;
const SHARED_WEIGHTS: usize = 1 << 12;
/// The least rows of weights in a tile, and the most tiles in a layer.
const TILES: (usize, usize) = (64, 16);
/// Momentum below this is dropped. That of a dead unit would fade into slow subnormal numbers.
const FADED: f32 = 1e-25;

/// The gradient on one part of a batch, and the memory to find it in.
#[derive(Default)]
#[repr(align(128))]
struct Part {
    loss: f64,
    sums: Vec<f32>,
    input: Vec<f32>,
    levels: [Vec<f32>; 2],
}

/// The weights of some inputs of a layer.
#[derive(Clone)]
struct Tile {
    depth: usize,
    layer: Layer,
    inputs: Range<usize>,
}

impl Tile {
    fn all(layers: &[Layer]) -> Vec<Self> {
        let of_layer = |(depth, &layer): (usize, &Layer)| {
            let rows = layer.inputs + 1;
            let count = 1 << (rows / TILES.0).clamp(1, TILES.1).ilog2();
            let end = move |at: usize| at * rows / count;
            (0..count).map(move |at| Self { depth, layer, inputs: end(at)..end(at + 1) })
        };
        layers.iter().enumerate().flat_map(of_layer).collect()
    }

    fn range(&self) -> Range<usize> {
        let at = |input: usize| self.layer.range().start + input * self.layer.width();
        at(self.inputs.start)..at(self.inputs.end)
    }

    /// Each tile with its parts of some vectors.
    fn with<'a, const N: usize>(
        tiles: &'a [Self],
        vectors: [&'a mut [f32]; N],
    ) -> Vec<(&'a Self, [&'a mut [f32]; N])> {
        let mut rest = vectors;
        let mut cut =
            |len| rest.each_mut().map(|rest| rest.split_off_mut(..len).unwrap_or_default());
        tiles.iter().map(|tile| (tile, cut(tile.range().len()))).collect()
    }

    /// Some rows of its layer, without their padding.
    fn view<'a>(&self, rows: &'a [f32]) -> MatRef<'a, f32> {
        self.layer.view(rows).subcols(0, self.layer.units)
    }

    fn view_mut<'a>(&self, rows: &'a mut [f32]) -> MatMut<'a, f32> {
        self.layer.view_mut(rows).subcols_mut(0, self.layer.units)
    }
}

/// The descent in the best lanes that the processor has.
pub(super) fn new<'a>(
    store: &'a CpuStore<'a>,
    shape: &Shape,
    completion: &Completion,
) -> Box<dyn Descent + 'a> {
    #[cfg(target_arch = "x86_64")]
    if let Some(avx2) = crate::core::lanes::Avx2::try_new() {
        return Box::new(CpuDescent::new(avx2, store, shape, completion));
    }
    Box::new(CpuDescent::new(Portable::<f32>::new(), store, shape, completion))
}

struct CpuDescent<'a, L> {
    net: Propagation<'a, L>,
    shape: Shape,
    completion: Completion,
    tiles: Vec<Tile>,
    parts: Vec<Part>,
    /// The vectors of [`State`], one after another.
    state: Vec<f32>,
}

/// The weights, their average, m, v, v times the errors' inverse, and M⁻¹v.
type State<'a> = [&'a mut [f32]; 6];

fn state_in<'a>(buffer: &'a mut Vec<f32>, layers: &[Layer]) -> State<'a> {
    let len = layers.last().map_or(0, |last| last.range().end);
    let mut vectors = aligned(buffer, 6 * len).chunks_mut(len);
    std::array::from_fn(|_| vectors.next().unwrap_or_default())
}

impl<'a, L: Lanes<Real = f32>> CpuDescent<'a, L> {
    fn new(l: L, store: &'a CpuStore<'a>, shape: &Shape, completion: &Completion) -> Self {
        let net = Propagation::new(l, store, shape, shape.layers.len());
        let (tiles, shape, completion) =
            (Tile::all(&net.layers), shape.clone(), completion.clone());
        Self { net, shape, completion, tiles, parts: Vec::new(), state: Vec::new() }
    }

    /// Leaves the sums over the batch in the parts, and returns the number of those.
    fn gradient(&mut self, batch: &Sample) -> usize {
        let (net, store, first) = (&self.net, self.net.store, self.net.layers[0]);
        let x = &*state_in(&mut self.state, &net.layers)[0];
        let row_work = store.row_work * first.width() + x.len() - first.range().len();
        // Each part has sums of its own, which must be cleared, and then added up across threads.
        let part_len = Workers::part_len(batch.len(), row_work, 8 * x.len());
        let is_worth_sharing = batch.len() * row_work >= SHARED_STEP;
        let part_len = part_len.min(batch.len().div_ceil(1 + usize::from(is_worth_sharing)));
        let ranges = Rows::of(batch).chunks(part_len);
        let count = ranges.len();
        store.workers.for_each(ranges.zip(reuse(&mut self.parts, count)), |(rows, part)| {
            let sums = aligned(&mut part.sums, x.len());
            sums.fill(0.0);
            part.loss = 0.0;
            for rows in rows.chunks(rows.len.div_ceil(rows.len.div_ceil(BLOCK))) {
                let [found, back] =
                    part.levels.each_mut().map(|level| aligned(level, rows.len * net.row_len()));
                let input = Input::of(net.l, first, &store.table, rows, &mut part.input);
                part.loss += net.forward(rows, input, x, found, (&mut [], CurvatureKind::Hessian));
                net.backward(input, x, [found, back], sums);
            }
        });
        count
    }

    /// Takes a step, and returns the sum of the batch's weighted losses before it.
    fn step(&mut self, batch: &Sample, pace: Pace, inverses: &[Inverse]) -> f64 {
        let count = self.gradient(batch);
        let projections = self.accelerate(count, batch.len(), pace.momentum, inverses);
        let lengths = self.solve(inverses, &projections);
        self.advance(pace, inverses, &lengths);
        self.parts[..count].iter().map(|part| part.loss).sum()
    }

    /// The threads that share the tiles.
    fn tile_workers(&self) -> Workers {
        let is_small = self.shape.dimension() < SHARED_WEIGHTS;
        if is_small { Workers { threads: 1 } } else { self.net.store.workers }
    }

    /// Adds up so many parts of the gradient on so many rows, updates m and v, and multiplies v by the
    /// errors' inverse. Returns each layer's projection of that for the inputs' inverse.
    fn accelerate(
        &mut self,
        count: usize,
        rows: usize,
        beta: f32,
        inverses: &[Inverse],
    ) -> Vec<Mat<f32>> {
        let (l, workers, tiles) = (self.net.l, self.tile_workers(), &self.tiles);
        let [x, _, momentum, v, half, _] = state_in(&mut self.state, &self.net.layers);
        let sums = self.parts[..count].iter_mut().map(|part| &*aligned(&mut part.sums, x.len()));
        let (sums, share) = (Vec::from_iter(sums), (self.completion.share / rows as f64) as f32);
        let penalty = self.completion.penalty.as_ref().map(|(first, later)| {
            let weights = tiles[0].view(&x[tiles[0].layer.range()]);
            (first, weights, first.project(0, weights), *later)
        });

        let terms = workers.map(Tile::with(tiles, [momentum, v, half]), |(tile, [m, v, half])| {
            match &penalty {
                None => v.fill(0.0),
                Some((first, weights, projection, _)) if tile.depth == 0 => {
                    let factors = [*weights, projection.as_ref()];
                    first.rows_of_product(tile.inputs.start, factors, tile.view_mut(v));
                }
                Some((.., later)) => {
                    let later = later[usize::from(tile.depth + 1 == inverses.len())];
                    v.iter_mut().zip(&x[tile.range()]).for_each(|(v, x)| *v = later * x);
                }
            }
            l.enable(
                #[inline(always)]
                || {
                    for sums in &sums {
                        v.iter_mut()
                            .zip(&sums[tile.range()])
                            .for_each(|(v, sum)| *v += share * sum);
                    }
                    add_momentum(m, v, beta);
                },
            );
            let Inverse { of_inputs, of_errors, .. } = &inverses[tile.depth];
            of_errors.multiply(tile.view(v).transpose(), tile.view_mut(half).transpose_mut());
            of_inputs.project(tile.inputs.start, tile.view(half))
        });
        let mut projections = Vec::<Mat<f32>>::new();
        for (tile, term) in tiles.iter().zip(terms) {
            match projections.get_mut(tile.depth) {
                Some(projection) => *projection += term,
                None => projections.push(term),
            }
        }

        projections
    }

    /// Finishes M⁻¹v, and returns vᵀM⁻¹v for each layer.
    fn solve(&mut self, inverses: &[Inverse], projections: &[Mat<f32>]) -> Vec<f64> {
        let (l, workers, tiles) = (self.net.l, self.tile_workers(), &self.tiles);
        let [.., v, half, solved] = state_in(&mut self.state, &self.net.layers);
        let lengths = workers.map(Tile::with(tiles, [solved]), |(tile, [solved])| {
            let factors = [tile.view(&half[tile.layer.range()]), projections[tile.depth].as_ref()];
            l.enable(
                #[inline(always)]
                || {
                    let of_inputs = &inverses[tile.depth].of_inputs;
                    of_inputs.rows_of_product(tile.inputs.start, factors, tile.view_mut(solved));
                    dot(l, &v[tile.range()], solved)
                },
            )
        });

        let mut of_layers = vec![0.0; inverses.len()];
        tiles.iter().zip(lengths).for_each(|(tile, length)| of_layers[tile.depth] += length);
        of_layers
    }

    /// Moves the weights and their average.
    fn advance(&mut self, pace: Pace, inverses: &[Inverse], lengths: &[f64]) {
        let (l, workers, tiles) = (self.net.l, self.tile_workers(), &self.tiles);
        let [x, average, .., solved] = state_in(&mut self.state, &self.net.layers);
        workers.for_each(Tile::with(tiles, [x, average]).into_iter(), |(tile, [x, average])| {
            let t = pace.stride(&inverses[tile.depth], lengths[tile.depth]);
            let (width, solved) = (tile.layer.width(), &solved[tile.range()]);
            let rows = x.chunks_mut(width).zip(average.chunks_mut(width)).zip(solved.chunks(width));
            l.enable(
                #[inline(always)]
                || {
                    for (input, ((x, average), solved)) in tile.inputs.clone().zip(rows) {
                        let is_spared =
                            tile.depth + 1 == inverses.len() && input == tile.layer.inputs;
                        let decay = if is_spared { 0.0 } else { pace.decay };
                        for ((x, average), d) in x.iter_mut().zip(average).zip(solved) {
                            *x -= t * d + decay * *x;
                            *average += pace.averaging * (*x - *average);
                        }
                    }
                },
            );
        });
    }
}

/// Updates the momentum, and turns the gradient into v.
#[inline(always)]
fn add_momentum(momentum: &mut [f32], gradient: &mut [f32], beta: f32) {
    for (m, g) in momentum.iter_mut().zip(gradient) {
        let next = beta * *m + (1.0 - beta) * *g;
        *m = if next.abs() < FADED { 0.0 } else { next };
        *g = beta * *m + (1.0 - beta) * *g;
    }
}

#[inline(always)]
fn dot<L: Lanes<Real = f32>>(l: L, a: &[f32], b: &[f32]) -> f64 {
    let mut sums = l.constant(0.0);
    for (a, b) in a.as_chunks::<LANES>().0.iter().zip(b.as_chunks().0) {
        sums = l.mul_add(l.load(a), l.load(b), sums);
    }
    wide_sum(l.store(sums))
}

impl<L: Lanes<Real = f32>> Descent for CpuDescent<'_, L> {
    fn set(&mut self, state: [&[f64]; 3]) -> Result<()> {
        self.state.clear();
        for (own, given) in state_in(&mut self.state, &self.net.layers).into_iter().zip(state) {
            self.net.layers.iter().for_each(|layer| layer.load(given, own, self.net.store.workers));
        }
        Ok(())
    }

    fn run(&mut self, round: &Round<'_>) -> Result<Pending> {
        // The phases are too short to wake a thread for each. The pool's own threads stay awake.
        let outcome = self.net.store.workers.inside(|| {
            let steps = round.steps.iter();
            let loss = steps.map(|(batch, pace)| self.step(batch, *pace, round.inverses)).sum();
            let x = &*state_in(&mut self.state, &self.net.layers)[0];
            let moments = moments::sums(&self.net, &self.shape, x, round.survey, round.seed);
            Outcome { loss, moments }
        });
        Ok(outcome.at_hand())
    }

    fn get(&mut self, part: descent::Part) -> Result<Vec<f64>> {
        let own = &*state_in(&mut self.state, &self.net.layers)[part as usize];
        let mut point = vec![0.0; self.shape.dimension()];
        for layer in &self.net.layers {
            layer.unload(&[(own, &[])], 1.0, &mut point, self.net.store.workers);
        }
        Ok(point)
    }
}
