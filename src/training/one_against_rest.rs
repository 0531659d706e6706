//! A loss of two classes on many: each class is fitted against the rest, and F is the sum.

use std::ops::ControlFlow;
use std::sync::mpsc::channel;
use std::time::Instant;

use super::{Needs, Observer, Progress, Training};
use crate::core::add_new;
use crate::core::group::{Alone, Group};
use crate::resident::Place;
use crate::{Fit, GapKind, Iteration, Method, Model, Options, Result, Status, Work};

/// The fit of all classes, as far as it has come.
struct Whole {
    fit: Fit,
    /// F and the parameters of each class.
    values: Vec<f64>,
    parameters: Vec<f64>,
}

impl Training<'_> {
    /// Each class has all the passes and an even share of the seconds that are left. Work is the mean over the
    /// classes, so that a pass covers every score, as it does for softmax.
    pub(super) fn fit_each_class(
        &self,
        place: &Place<'_>,
        group: &dyn Group,
        observer: Observer<'_>,
    ) -> Result<Fit> {
        let (classes, started) = (self.shape()?.classes, Instant::now());
        let unmoved =
            Self { options: Options { max_passes: 0.0, ..self.options.clone() }, ..self.clone() };
        let at_start = |training: &Self, class: usize, group: &dyn Group| {
            training.of_class(class).fit_at(place, group, &mut |_| ControlFlow::Continue(()))
        };
        let are_together = place.has_card()
            && group.count() == 1
            && self.options.method == Method::Astr
            && self.options.max_seconds.is_infinite();
        let starts = match are_together {
            true => unmoved.together(
                (place, Needs::ONE_MODEL),
                (0..classes).collect(),
                |own, class| at_start(own, class, &Alone),
            )?,
            false => (0..classes).map(|class| at_start(&unmoved, class, group)).collect(),
        };
        let mut whole = Whole::new(&starts.into_iter().collect::<Result<Vec<_>>>()?, place);
        let data = self.resident.data;
        let (names, parameters) = (data.labels().classes().into(), whole.parameters.clone());
        whole.fit.model = Model::new(self.shape()?, names, data.schema.clone(), parameters);
        if are_together {
            self.fit_classes_together(&mut whole, place, observer)?;
        }
        for class in (0..classes).filter(|_| !are_together) {
            let mut training = self.of_class(class);
            if self.options.max_seconds.is_finite() {
                let mut spent = [started.elapsed().as_secs_f64()];
                group.max(&mut spent)?;
                training.options.max_seconds =
                    (self.options.max_seconds - spent[0]) / (classes - class) as f64;
                if class > 0 && training.options.max_seconds <= 0.0 {
                    let report = &mut whole.fit.report;
                    (report.status, report.gap, report.gap_kind) = (Status::MaxSeconds, None, None);
                    break;
                }
                training.options.max_seconds = training.options.max_seconds.max(0.0);
            }
            let part = training.fit_at(place, group, &mut |progress| {
                Self::show(&whole, class, progress, observer)
            })?;
            whole.add(class, part, 1.0);
            if whole.fit.report.status == Status::Interrupted {
                break;
            }
        }
        let Whole { mut fit, values, parameters } = whole;
        fit.report.trace.iter_mut().enumerate().for_each(|(number, at)| at.number = number);
        (fit.report.objective, fit.model) =
            (values.iter().sum(), fit.model.with_parameters(parameters));
        self.tabulate_without_errors(&mut fit, "this loss is no likelihood");
        Ok(self.with_totals(fit))
    }

    fn of_class(&self, class: usize) -> Self {
        Self { class: Some(class), summary: false, ..self.clone() }
    }

    /// Lets the observer see the progress of one class as that of all.
    fn show(
        whole: &Whole,
        class: usize,
        progress: &Progress<'_>,
        observer: Observer<'_>,
    ) -> ControlFlow<()> {
        let model = || {
            let (one, mut all) = (progress.model(), whole.parameters.clone());
            all[class * one.parameters().len()..][..one.parameters().len()]
                .copy_from_slice(one.parameters());
            whole.fit.model.with_parameters(all)
        };
        let objective = || progress.objective().map(|value| whole.others(class) + value);
        observer(&Progress {
            iteration: &whole.lift(class, progress.iteration, 1.0),
            objective: &objective,
            model: &model,
        })
    }

    /// The classes share their round trips. The observer stays on this thread, and they send it their progress.
    fn fit_classes_together(
        &self,
        whole: &mut Whole,
        place: &Place<'_>,
        observer: Observer<'_>,
    ) -> Result<()> {
        let (classes, started, (news, inbox)) = (whole.values.len(), Instant::now(), channel());
        let fit = move |training: &Self, class: usize| {
            training.of_class(class).fit_at(place, &Alone, &mut |progress| {
                let (answer, verdict) = channel();
                _ = news.send((class, *progress.iteration, progress.model(), answer));
                verdict.recv().unwrap_or(ControlFlow::Break(()))
            })
        };
        let parts = std::thread::scope(|scope| {
            let convoy = scope.spawn(move || {
                self.together((place, Needs::ONE_MODEL), (0..classes).collect(), fit)
            });
            let mut verdict = ControlFlow::Continue(());
            for (class, iteration, model, answer) in inbox {
                whole.note(class, iteration.objective, &model);
                let (objective, model) = (&|| Ok(whole.values[class]), &|| model.clone());
                let iteration =
                    &Iteration { seconds: started.elapsed().as_secs_f64(), ..iteration };
                if verdict.is_continue() {
                    verdict = Self::show(
                        whole,
                        class,
                        &Progress { iteration, objective, model },
                        observer,
                    );
                }
                _ = answer.send(verdict);
            }
            convoy.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        });
        let parts = parts?.into_iter().collect::<Result<Vec<_>>>()?;
        // The trace gives the classes one after another, each with its share of the time.
        let share = started.elapsed().as_secs_f64()
            / parts.iter().map(|part| part.report.seconds).sum::<f64>();
        for (value, part) in whole.values.iter_mut().zip(&parts) {
            *value = part.report.trace[0].objective.unwrap_or(*value);
        }
        parts
            .into_iter()
            .enumerate()
            .for_each(|(class, part)| whole.add(class, part, share.min(1.0)));
        Ok(())
    }
}

impl Whole {
    fn new(starts: &[Fit], place: &Place<'_>) -> Self {
        let mut fit =
            Fit { notices: place.notice.clone().into_iter().collect(), ..starts[0].clone() };
        let report = &mut fit.report;
        (report.status, report.gap, report.work) = (Status::Converged, Some(0.0), Work::default());
        (report.gap_kind, report.trace) = (Some(GapKind::Proved), Vec::new());
        Self {
            fit,
            values: starts.iter().map(|part| part.report.objective).collect(),
            parameters: starts.iter().flat_map(|part| part.model.parameters()).copied().collect(),
        }
    }

    fn others(&self, class: usize) -> f64 {
        self.values.iter().sum::<f64>() - self.values[class]
    }

    fn work_with(&self, more: Work) -> Work {
        self.fit.report.work.plus(more, 1.0 / self.values.len() as f64)
    }

    /// An iteration of one class as one of the whole, where this `share` of its time counts.
    fn lift(&self, class: usize, at: &Iteration, share: f64) -> Iteration {
        Iteration {
            seconds: self.fit.report.seconds + share * at.seconds,
            work: self.work_with(at.work),
            objective: at.objective.map(|value| self.others(class) + value),
            gap: None,
            ..*at
        }
    }

    /// Takes note of where a class is.
    fn note(&mut self, class: usize, value: Option<f64>, model: &Model) {
        let own = model.parameters();
        self.parameters[class * own.len()..][..own.len()].copy_from_slice(own);
        self.values[class] = value.unwrap_or(self.values[class]);
    }

    /// Takes in the fit of a class.
    fn add(&mut self, class: usize, Fit { model, report: own, notices, .. }: Fit, share: f64) {
        let trace = Vec::from_iter(
            own.trace.iter().skip(usize::from(class > 0)).map(|at| self.lift(class, at, share)),
        );
        self.note(class, Some(own.objective), &model);
        let (work, report) = (self.work_with(own.work), &mut self.fit.report);
        report.trace.extend(trace);
        (report.seconds, report.work) = (report.seconds + share * own.seconds, work);
        report.gap = report.gap.zip(own.gap).map(|(a, b)| a.max(b));
        let worse = |(ours, theirs)| if ours == GapKind::Proved { theirs } else { ours };
        report.gap_kind = report.gap_kind.zip(own.gap_kind).map(worse);
        if own.status != Status::Converged && report.status != Status::Interrupted {
            report.status = own.status;
        }
        if report.status == Status::Interrupted {
            // Some classes may be at their start, of which nothing is proved.
            (report.gap, report.gap_kind) = (None, None);
        }
        add_new(&mut report.route, own.route);
        add_new(&mut self.fit.notices, notices);
    }
}
