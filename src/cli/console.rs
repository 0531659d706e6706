//! Results go to standard output; progress, notices and errors to standard error.

use std::fmt::Display;
use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::data::read::Listener;
use crate::{Error, Iteration, Result};

static QUIET: AtomicBool = AtomicBool::new(false);

pub fn set_quiet(quiet: bool) {
    QUIET.store(quiet, Ordering::Relaxed);
}

pub fn print(text: &str) -> Result<()> {
    let mut out = io::stdout().lock();
    out.write_all(text.as_bytes())
        .and_then(|()| out.flush())
        .map_err(|error| Error::io("standard output", error))
}

fn say(kind: &str, message: impl Display) {
    // There is nowhere to report a failure to write here.
    let _ = io::stderr().write_all(format!("{kind}: {message}\n").as_bytes());
}

pub fn notice(message: impl Display) {
    if !QUIET.load(Ordering::Relaxed) {
        say("note", message);
    }
}

pub fn warning(message: impl Display) {
    say("warning", message);
}

pub fn error(message: impl Display) {
    say("error", message);
}

/// A line of progress, shown on a terminal only, and cleared when dropped.
pub struct Spinner(ProgressBar);

impl Spinner {
    pub fn new(activity: impl Display) -> Self {
        if QUIET.load(Ordering::Relaxed) {
            return Self::hidden();
        }
        let bar = ProgressBar::no_length().with_finish(ProgressFinish::AndClear);
        let spinner = Self(bar.with_prefix(activity.to_string()));
        spinner.style("{spinner} {prefix}  {wide_msg}");
        if !spinner.0.is_hidden() {
            spinner.0.enable_steady_tick(Duration::from_millis(100));
        }
        spinner
    }

    pub fn hidden() -> Self {
        Self(ProgressBar::hidden())
    }

    fn style(&self, template: &str) {
        self.0.set_style(ProgressStyle::with_template(template).expect("the templates are fixed"));
    }

    pub fn show(&self, iteration: &Iteration) {
        if !self.0.is_hidden() {
            let objective =
                iteration.objective.map(|value| format!("F {value:.8}  ")).unwrap_or_default();
            let gap = iteration.gap.map(|gap| format!("gap ≤ {gap:.0e}  ")).unwrap_or_default();
            let held_out =
                iteration.validation_loss.map(|loss| format!("validation loss {loss:.5}  "));
            let objective = objective + &held_out.unwrap_or_default();
            let (sample, passes) = (grouped(iteration.sample_size), iteration.work.passes);
            self.0.set_message(format!("{objective}{gap}sample {sample}  {passes:.1} passes"));
        }
    }
}

impl Listener for Spinner {
    fn progress(&self, done: u64, total: Option<u64>) {
        if let Some(total) = total.filter(|&total| Some(total) != self.0.length()) {
            self.style("{spinner} {prefix}  {wide_bar} {bytes}/{total_bytes}  {eta}");
            self.0.set_length(total);
        }
        self.0.set_position(done);
    }

    fn notice(&self, message: String) {
        self.0.suspend(|| notice(message));
    }

    fn warning(&self, message: String) {
        self.0.suspend(|| warning(message));
    }
}

/// A count with commas between its thousands.
pub fn grouped(count: usize) -> String {
    indicatif::HumanCount(count as u64).to_string()
}

/// A warning for each flag that was given but cannot apply, from whether that is so, the flag and the reason.
pub fn idle<const N: usize>(flags: [(bool, &str, &str); N]) -> Vec<String> {
    let idle = flags.into_iter().filter(|&(is_idle, ..)| is_idle);
    idle.map(|(_, flag, reason)| format!("{flag} has no effect, since {reason}")).collect()
}
