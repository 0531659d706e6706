//! A loss of two classes on many: each class is fitted against the rest, and F is the sum.

use std::ops::ControlFlow;

use super::{Observer, Progress, Training};
use crate::core::add_new;
use crate::core::group::Group;
use crate::resident::Place;
use crate::{Fit, GapKind, Iteration, Model, Options, Result, Status, Work};

impl Training<'_> {
    /// Each class has all the passes and an even share of the seconds. Work is the mean over the
    /// classes, so that a pass covers every score, as it does for softmax.
    pub(super) fn fit_each_class(
        &self,
        place: &Place<'_>,
        group: &dyn Group,
        observer: Observer<'_>,
    ) -> Result<Fit> {
        let shape = self.shape()?;
        let (classes, stride) = (shape.classes, shape.stride());
        let of_class = |class: usize, options| Self {
            class: Some(class),
            summary: false,
            options,
            ..self.clone()
        };
        let at_start = |class: usize| {
            let training = of_class(class, Options { max_passes: 0.0, ..self.options.clone() });
            training.fit_at(place, group, &mut |_| ControlFlow::Continue(()))
        };
        let parts: Vec<Fit> = (0..classes).map(at_start).collect::<Result<_>>()?;
        let mut values = Vec::from_iter(parts.iter().map(|part| part.report.objective));
        let mut parameters =
            Vec::from_iter(parts.iter().flat_map(|part| part.model.parameters()).copied());
        let model = |parameters: Vec<f64>| {
            let data = self.resident.data;
            Model::new(
                shape.clone(),
                data.labels().classes().into(),
                data.schema.clone(),
                parameters,
            )
        };

        let mut whole =
            Fit { notices: place.notice.clone().into_iter().collect(), ..parts[0].clone() };
        let (report, mut counts) = (&mut whole.report, whole.gpu);
        (report.status, report.gap, report.work) = (Status::Converged, Some(0.0), Work::default());
        report.trace.clear();
        report.gap_kind = Some(GapKind::Proved);
        for class in 0..classes {
            let (own, others) =
                (class * stride..(class + 1) * stride, values.iter().sum::<f64>() - values[class]);
            let (seconds, work) = (report.seconds, report.work);
            let add = |more: Work| work.plus(more, 1.0 / classes as f64);
            let lift = |at: &Iteration| Iteration {
                seconds: seconds + at.seconds,
                work: add(at.work),
                objective: at.objective.map(|value| others + value),
                gap: None,
                ..*at
            };
            let options = Options {
                max_seconds: self.options.max_seconds / classes as f64,
                ..self.options.clone()
            };
            let part = of_class(class, options).fit_at(place, group, &mut |progress| {
                let with_others = || {
                    let mut all = parameters.clone();
                    all[own.clone()].copy_from_slice(progress.model().parameters());
                    model(all)
                };
                let objective = || progress.objective().map(|value| others + value);
                observer(&Progress {
                    iteration: &lift(progress.iteration),
                    objective: &objective,
                    model: &with_others,
                })
            })?;
            parameters[own].copy_from_slice(part.model.parameters());
            values[class] = part.report.objective;
            report.trace.extend(part.report.trace.iter().skip(usize::from(class > 0)).map(lift));
            (report.seconds, report.work) = (seconds + part.report.seconds, add(part.report.work));
            report.gap = report.gap.zip(part.report.gap).map(|(a, b)| a.max(b));
            let worse = |(ours, theirs)| if ours == GapKind::Proved { theirs } else { ours };
            report.gap_kind = report.gap_kind.zip(part.report.gap_kind).map(worse);
            report.status = if part.report.status == Status::Converged {
                report.status
            } else {
                part.report.status
            };
            add_new(&mut report.route, part.report.route);
            add_new(&mut whole.notices, part.notices);
            counts = counts.zip(part.gpu).map(|(earlier, own)| earlier.followed_by(own));
            if part.report.status == Status::Interrupted {
                // The later classes stay at their start, of which nothing is proved.
                (report.gap, report.gap_kind) = (None, None);
                break;
            }
        }
        report.trace.iter_mut().enumerate().for_each(|(number, at)| at.number = number);
        report.objective = values.iter().sum();
        whole.model = model(parameters);
        self.tabulate_without_errors(&mut whole, "this loss is no likelihood");
        Ok(whole.with_counts(counts))
    }
}
