//! Cases with the columns of ordinary tables, which single precision does not hold.

use astr::Problem;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::case::Case;

/// Draws a row's cells for some related columns, and a cause from −1 to 1 that they reveal.
type Cells = Box<dyn Fn(&mut Random) -> (Vec<f64>, f64)>;

struct Random(Xoshiro256PlusPlus);

impl Random {
    fn signed(&mut self) -> f64 {
        self.0.random_range(-1.0..1.0)
    }

    fn power_of_ten(&mut self, low: f64, high: f64) -> f64 {
        10f64.powf(self.0.random_range(low..high))
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.0.random_range(0..choices.len())]
    }
}

/// The number as it reads back from text with so many decimal places, if that is how it was kept.
fn written(number: f64, places: Option<i32>) -> f64 {
    places.map_or(number, |places| (number * 10f64.powi(places)).round() / 10f64.powi(places))
}

fn plain(random: &mut Random) -> Cells {
    let (unit, centre) = (random.power_of_ten(-2.0, 4.0), random.pick(&[0.0, 0.0, 2.0, 1e3]));
    let places = random.pick(&[None, Some(4)]);
    Box::new(move |random| {
        let cause = random.signed();
        (vec![written(unit * (centre + cause), places)], cause)
    })
}

/// Two amounts and their total.
fn total(random: &mut Random) -> Cells {
    let (unit, places) = (random.power_of_ten(0.0, 6.0), random.pick(&[None, Some(2), Some(2)]));
    Box::new(move |random| {
        let [a, b] = [random.signed(), random.signed()];
        let [net, tax] =
            [unit * (1.5 + a), unit * (1.1 + b) / 5.0].map(|part| written(part, places));
        (vec![net, tax, written(net + tax, places)], (a - b) / 2.0)
    })
}

/// A measure in two units. If the second is cut to one decimal place, they are not dependent.
fn conversion(random: &mut Random) -> Cells {
    let (factor, shift) = random.pick(&[(1.8, 32.0), (1.0, 273.15), (2.54, 0.0), (0.4536, 0.0)]);
    let places = random.pick(&[None, Some(6), Some(6), Some(1)]);
    Box::new(move |random| {
        let cause = random.signed();
        let first = written(15.0 + 20.0 * cause, places.and(Some(1)));
        (vec![first, written(factor * first + shift, places)], cause)
    })
}

/// Unix times of a start and an end. What matters is the time between them.
fn stamps(random: &mut Random) -> Cells {
    let (period, duration) = (random.power_of_ten(4.0, 8.0), random.power_of_ten(0.5, 3.5));
    let places = random.pick(&[None, Some(0), Some(3)]);
    Box::new(move |random| {
        let (start, cause) = (written(1.7e9 + period * random.signed(), places), random.signed());
        (vec![start, written(start + duration * (1.0 + cause), places)], cause)
    })
}

/// Raw powers of a year. The cause is a wave that needs them all.
fn polynomial(random: &mut Random) -> Cells {
    let (degree, reach) = (random.pick(&[2, 3, 3, 4]), random.pick(&[25.0, 60.0]));
    let places = random.pick(&[None, Some(0), Some(0)]);
    Box::new(move |random| {
        let year = written(1965.0 + reach * random.signed(), places);
        let cause = (f64::from(degree) * ((year - 1965.0) / reach).acos()).cos();
        ((1..=degree).map(|power| year.powi(power)).collect(), cause)
    })
}

/// Two columns that are nearly the same. What matters is their difference.
fn twins(random: &mut Random) -> Cells {
    let (unit, difference) = (random.power_of_ten(-2.0, 4.0), random.power_of_ten(-9.0, -3.0));
    let centre = random.pick(&[0.0, 2.0]);
    Box::new(move |random| {
        let (first, cause) = (unit * (centre + random.signed()), random.signed());
        (vec![first, first + unit * difference * cause], cause)
    })
}

/// A column for every level of a factor, so that they add up to the intercept. One level is rare.
fn levels(random: &mut Random) -> Cells {
    let count = random.pick(&[2, 3, 5]);
    Box::new(move |random| {
        let level = if random.0.random_bool(0.03) { 0 } else { random.0.random_range(1..=count) };
        ((0..=count).map(|own| f64::from(own == level)).collect(), f64::from(level).sin())
    })
}

type Kind = (&'static str, fn(&mut Random) -> Cells);

const KINDS: [Kind; 6] = [
    ("total", total),
    ("conversion", conversion),
    ("stamps", stamps),
    ("polynomial", polynomial),
    ("twins", twins),
    ("levels", levels),
];

impl Case {
    /// A table in double precision or in decimals, with any convex loss and any penalty, or none.
    pub fn table(seed: u64) -> Self {
        let random = &mut Random(Xoshiro256PlusPlus::seed_from_u64(seed ^ 0x7ab1e << 32));
        let (count, plain_columns) = match seed % 32 {
            0 | 17 => (6..30, 30..60),
            2 => (3000..20_000, 0..3),
            _ => (20..400, 0..5),
        };
        let count = random.0.random_range(count);
        let kinds = Vec::from_iter((0..random.pick(&[1, 1, 2, 3])).map(|_| random.pick(&KINDS)));
        let mut groups = Vec::from_iter(kinds.iter().map(|(_, kind)| kind(random)));
        groups.extend((0..random.0.random_range(plain_columns)).map(|_| plain(random)));
        let row = |_| {
            let (cells, causes): (Vec<_>, Vec<_>) =
                groups.iter().map(|group| group(random)).unzip();
            (cells.concat(), causes)
        };
        let (rows, causes): (Vec<_>, Vec<_>) = (0..count).map(row).unzip();

        let classes = random.pick(&[2, 2, 3, 4]);
        let labels = labels(random, &causes, classes);
        let is_weighted = random.0.random_bool(0.4);
        let weight =
            |_| if is_weighted { written(random.power_of_ten(-1.0, 1.0), Some(2)) } else { 1.0 };
        let case = Self {
            kinds: kinds.iter().map(|(name, _)| *name).collect(),
            weights: (0..count).map(weight).collect(),
            lambda: random.power_of_ten(-10.0, 0.0),
            intercept: random.0.random_bool(0.8),
            standardize: random.0.random_bool(0.2),
            ..Self::plain(seed, rows, labels, classes)
        };
        let mut case = case.with_any_loss(&causes);
        // Rounding matters most where a penalty does not damp it.
        match random.0.random_range(0..6) {
            0 | 1 => (case.lambda, case.l1, case.exempt) = Default::default(),
            2 if case.problem == Problem::Softmax => {
                (case.lambda, case.l1) = (1.0 / count as f64, 0.0)
            }
            _ => {}
        }
        if seed % 11 == 10 { case.in_single_precision() } else { case }
    }

    /// The case of someone who keeps the same table in `f32`.
    fn in_single_precision(mut self) -> Self {
        let numbers = self.rows.iter_mut().flatten().chain(&mut self.weights);
        numbers.for_each(|number| *number = f64::from(*number as f32));
        Self { is_single: true, ..self }
    }
}

/// Noisy classes that follow the causes. Every class has a row.
fn labels(random: &mut Random, causes: &[Vec<f64>], classes: usize) -> Vec<u32> {
    let (signal, width) = (random.power_of_ten(-0.5, 0.7), causes[0].len());
    let truth = Vec::from_iter((0..classes * width).map(|_| signal * random.signed()));
    let label = |(at, causes): (usize, &Vec<f64>)| {
        let score = |truth: &[f64]| {
            random.signed() + causes.iter().zip(truth).map(|(cause, w)| cause * w).sum::<f64>()
        };
        let scores = Vec::from_iter(truth.chunks(width).map(score));
        let best = (0..classes).max_by(|&a, &b| scores[a].total_cmp(&scores[b])).unwrap();
        (if at < classes { at } else { best }) as u32
    };
    causes.iter().enumerate().map(label).collect()
}
