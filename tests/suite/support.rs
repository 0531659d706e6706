use std::io::Write;
use std::path::PathBuf;
use std::process::{Command, Output};

use astr::{Dataset, Device, Labels, Matrix, Model, Options};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

/// Makes a test of a function of a device for each backend.
macro_rules! on_each_device {
    ($($test:ident),+ $(,)?) => {
        $crate::support::on_each_device!(@module cpu, astr::Device::cpu(), $($test),+);
        $crate::support::on_each_device!(@module gpu, $crate::support::gpu_alone(), $($test),+);
        $crate::support::on_each_device!(@module reference, astr::Device::reference(), $($test),+);
    };
    (@module $name:ident, $device:expr, $($test:ident),+) => {
        mod $name {
            $(#[test] fn $test() { super::$test(&$device) })+
        }
    };
}
pub(crate) use on_each_device;

pub fn gpu() -> Device {
    static GPU: std::sync::LazyLock<Device> = std::sync::LazyLock::new(|| Device::gpu().unwrap());
    GPU.clone()
}

/// A GPU whose fits never end on the CPU, which could hide a fault of its own.
pub fn gpu_alone() -> Device {
    gpu().with_storage(astr::Storage::F32)
}

pub const HUBER_WGSL: &str = include_str!("../../examples/huber.wgsl");

pub fn huber(score: f64, target: f64, width: f64) -> [f64; 3] {
    let slope = (score - target).clamp(-width, width);
    [slope * (score - target - slope / 2.0), slope, f64::from(slope.abs() < width)]
}

/// The folder of real data sets, or `None` after saying that a test is skipped.
pub fn real_data() -> Option<PathBuf> {
    let folder = std::env::var_os("ASTR_DATA").map(PathBuf::from);
    if folder.is_none() {
        // Unlike `eprintln!`, this is not hidden when a test passes.
        let name = std::thread::current().name().unwrap_or_default().to_string();
        std::io::stderr()
            .write_all(format!("SKIPPED {name}: ASTR_DATA is not set\n").as_bytes())
            .unwrap();
    }
    folder
}

pub fn options(change: impl FnOnce(&mut Options)) -> Options {
    let mut options = Options::default();
    change(&mut options);
    options
}

/// Rows and their classes, which tests can change before they make a data set of them.
#[derive(Clone)]
pub struct Rows(pub Vec<(Vec<f32>, u32)>);

impl Rows {
    /// Uniform features, and noisy labels that depend on them all.
    pub fn random(rows: usize, features: usize, classes: u32) -> Self {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(rows as u64);
        let row = |_| {
            let row: Vec<f32> = (0..features).map(|_| random.random_range(-1.0..1.0)).collect();
            let mut score = |class: usize| {
                row.iter().skip(class).step_by(classes as usize).sum::<f32>()
                    + random.random_range(-1.5..1.5)
            };
            let scores = Vec::from_iter((0..classes as usize).map(&mut score));
            let label =
                (0..classes).max_by(|&a, &b| scores[a as usize].total_cmp(&scores[b as usize]));
            (row, label.unwrap())
        };
        Self((0..rows).map(row).collect())
    }

    pub fn map(mut self, mut change: impl FnMut(usize, &mut Vec<f32>, &mut u32)) -> Self {
        self.0.iter_mut().enumerate().for_each(|(at, (row, label))| change(at, row, label));
        self
    }

    fn labels(&self) -> Labels {
        Labels::from_numbers(self.0.iter().map(|(_, label)| f64::from(*label))).unwrap()
    }

    pub fn dense(&self) -> Dataset<'static> {
        let values = Vec::from_iter(self.0.iter().flat_map(|(row, _)| row.clone()));
        Dataset::new(Matrix::dense(values, self.0[0].0.len()).unwrap(), self.labels()).unwrap()
    }

    pub fn sparse(&self) -> Dataset<'static> {
        let (mut offsets, mut indices, mut values) = (vec![0], Vec::new(), Vec::new());
        for (row, _) in &self.0 {
            for (column, &value) in row.iter().enumerate().filter(|(_, value)| **value != 0.0) {
                indices.push(column as u32);
                values.push(value);
            }
            offsets.push(values.len() as u64);
        }
        Dataset::new(
            Matrix::sparse(offsets, indices, values, self.0[0].0.len()).unwrap(),
            self.labels(),
        )
        .unwrap()
    }

    pub fn libsvm(&self) -> String {
        let pairs = |row: &[f32]| {
            String::from_iter(
                row.iter().enumerate().map(|(j, value)| format!(" {}:{value}", j + 1)),
            )
        };
        self.0.iter().map(|(row, label)| format!("{label}{}\n", pairs(row))).collect()
    }
}

/// The objective of a logistic or softmax model, from its weights in f64.
pub fn objective(model: &Model, data: &Dataset<'_>, lambda: f64) -> f64 {
    let squares: f64 =
        model.layers()[0].weights.iter().flatten().map(|weight| weight * weight).sum();
    model.evaluate(data).unwrap().log_loss + lambda * squares
}

#[track_caller]
pub fn assert_gap(value: f64, best: f64) {
    assert!(
        (value / best - 1.0).abs() <= 1e-6,
        "{value} is {:.1e} from {best}",
        value / best - 1.0
    );
}

/// A folder to run commands in.
pub struct Folder(pub tempfile::TempDir);

impl Folder {
    pub fn with(files: &[(&str, &str)]) -> Self {
        let folder = Self(tempfile::tempdir().unwrap());
        files.iter().for_each(|(name, text)| std::fs::write(folder.path(name), text).unwrap());
        folder
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    /// `line` is split at spaces; the word `astr` stands for the binary under test.
    pub fn command(&self, line: &str) -> Command {
        let mut words = line
            .split_whitespace()
            .map(|word| if word == "astr" { env!("CARGO_BIN_EXE_astr") } else { word });
        let mut command = Command::new(words.next().unwrap());
        command.args(words).current_dir(self.0.path()).env("ASTR_CACHE", self.path("cache"));
        command
    }

    /// Checks the exit status, and returns standard output and standard error.
    #[track_caller]
    pub fn run(&self, line: &str, status: i32) -> (String, String) {
        let output = self.command(line).output().unwrap_or_else(|error| panic!("{line}: {error}"));
        texts(output, status)
    }

    #[track_caller]
    pub fn json(&self, line: &str) -> serde_json::Value {
        serde_json::from_str(&self.run(&format!("{line} --json"), 0).0).unwrap()
    }
}

#[track_caller]
pub fn texts(output: Output, status: i32) -> (String, String) {
    let [out, error] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert_eq!(output.status.code(), Some(status), "{out}{error}");
    (out, error)
}

/// Waits for a file to appear.
pub fn wait_for(path: &std::path::Path) {
    let appeared = (0..6000).any(|_| {
        std::thread::sleep(std::time::Duration::from_millis(10));
        path.exists()
    });
    assert!(appeared, "{} was never written", path.display());
}
