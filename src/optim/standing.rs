//! Where Algorithm 1 stands between two outer iterations, and how that is saved and taken up again.

use serde::{Deserialize, Serialize};

use super::checkpoint::{Checkpoint, Header, Section};
use super::judge::Judge;
use super::meter::Meter;
use super::monitor::{Monitor, Record};
use super::policy::Policy;
use super::report::{Stage, Status};
use crate::Result;
use crate::core::sum::Point;

pub(super) struct Standing {
    pub current: Point,
    pub radius: f64,
    pub judge: Judge,
    /// Why the run must stop, once it must.
    pub status: Option<Status>,
}

/// The section of a checkpoint. It is written from references, and read into values.
#[derive(Serialize, Deserialize)]
struct Saved<Vector, J, R> {
    x: Vector,
    value: f64,
    gradient: Vector,
    radius: f64,
    judge: J,
    record: R,
    status: Option<Status>,
}

impl Standing {
    /// At the start of a run, which this records.
    pub fn new(
        meter: &Meter<'_>,
        policy: &dyn Policy,
        monitor: &mut Monitor<'_>,
        start: Vec<f64>,
    ) -> Result<Self> {
        let current = monitor.start(meter, start, policy.plan().sample_size)?;
        let (radius, judge) = (policy.initial_radius(&current), Judge::new(&current));
        let status =
            monitor.record(meter, &current.x, Some(current.value), policy.plan(), radius)?;
        Ok(Self { current, radius, judge, status })
    }

    /// Where a saved run stood, if there is one. The meter and the monitor go on from there too.
    pub fn resume(
        checkpoint: &Checkpoint,
        meter: &Meter<'_>,
        monitor: &mut Monitor<'_>,
    ) -> Result<Option<Self>> {
        let header: Option<Header> = checkpoint.section(Section::Header)?;
        let saved: Option<Saved<Vec<f64>, Judge, Record>> =
            checkpoint.section(Section::OuterLoop)?;
        let Some((header, saved)) = header.zip(saved) else { return Ok(None) };
        let Saved { x, value, gradient, radius, judge, record, status } = saved;
        if x.len() != meter.sum.dimension() || ![0, x.len()].contains(&gradient.len()) {
            return Err(checkpoint.damaged());
        }
        meter.resume(header.seconds, header.work);
        let has_run = |stage: &Stage| header.route.iter().any(|name| name == stage.name());
        let stages = [Stage::Walk, Stage::TruncatedCg, Stage::Double];
        stages.into_iter().filter(has_run).for_each(|stage| meter.enter(stage));
        if let Some(objective) = meter.objective.filter(|_| has_run(&Stage::Double)) {
            objective.precision().refine()?;
        }
        monitor.record = record;
        Ok(Some(Self {
            current: Point { x, sample: meter.all(), value, gradient },
            radius,
            judge,
            status,
        }))
    }

    /// Hands this to the checkpoint, and has that written if it is due or the run is over.
    pub fn save(
        &self,
        checkpoint: &Checkpoint,
        meter: &Meter<'_>,
        (policy, monitor): (&mut dyn Policy, &Monitor<'_>),
    ) -> Result<()> {
        let Self { current: Point { x, value, gradient, .. }, radius, judge, status } = self;
        // An iteration that was cut short is not one that a whole run would have made.
        if matches!(status, Some(Status::Interrupted | Status::MaxSeconds)) {
            return Ok(());
        }
        let (value, radius, record, status) = (*value, *radius, &monitor.record, *status);
        checkpoint.set_outer_loop(&Saved { x, value, gradient, radius, judge, record, status });
        if status.is_some() || checkpoint.is_due() { policy.save(meter) } else { Ok(()) }
    }
}
