//! Runs many cases on all cores, and counts how they end.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Mutex;

use super::case::Case;
use super::verdict::{Answer, Verdict};

/// This seed has sorted rows that are nearly all alike, whose errors add up.
const ALIKE: u64 = 1164;

pub struct Trial<'a> {
    pub make: fn(u64) -> Case,
    pub fit: &'a (dyn Fn(&Case) -> astr::Result<Answer> + Sync),
    pub cases: u64,
    /// See [`Verdict::new`].
    pub exact_fit: f64,
    pub may_end_short: Short,
    /// The stages that some fit must have converged through.
    pub routes: &'a [&'a str],
}

/// Which fits may end short although their case has a minimum.
pub enum Short {
    /// Those of these seeds, each with its cause.
    Listed(&'static [(u64, &'static str)]),
    /// Any, as long as this share of all the cases converges.
    IfConverged(f64),
}

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|text| text.parse().expect(name))
}

impl Trial<'_> {
    pub fn run(&self) {
        let chosen = setting("CERTIFICATE_SEED");
        let cases = setting("CERTIFICATE_CASES").unwrap_or(self.cases);
        let all = || (0..cases).chain((cases <= ALIKE).then_some(ALIKE)).collect();
        let verdicts = self.judge_all(chosen.map_or_else(all, |seed| vec![seed]), chosen.is_some());
        let count =
            |counts: fn(&Verdict) -> bool| verdicts.iter().filter(|(_, v)| counts(v)).count();

        let mut faults = 0;
        for (seed, verdict) in &verdicts {
            let mut tell = |is_fault: bool, what: &str| {
                faults += usize::from(is_fault);
                println!("seed {seed}: {what}: {}", verdict.story);
            };
            verdict.failure.iter().for_each(|why| tell(true, &format!("NOT JUDGED, {why}")));
            if !verdict.falsehoods.is_empty() {
                tell(true, &format!("FALSE, {}", verdict.falsehoods.join("; ")));
            }
            match self.may_end_short {
                _ if !verdict.ended_short() => {}
                _ if verdict.is_beyond_doubles => {
                    tell(false, "short, because doubles cannot hold the model")
                }
                Short::IfConverged(_) => tell(false, "short"),
                Short::Listed(known) => match known.iter().find(|(own, _)| own == seed) {
                    Some((_, cause)) => tell(false, &format!("short, because {cause}")),
                    None => tell(true, "SHORT"),
                },
            }
        }
        let converged = count(|v| v.converged);
        println!(
            "{} cases: {converged} converged, {} without a minimum ({} of them converged), {} ended short, \
             {} false, {} not judged; {} gaps were estimated ({} of them false); {} were handed to the CPU; \
             the true gap was at most {:.3} of the reported one",
            verdicts.len(),
            count(|v| v.has_no_minimum),
            count(|v| v.has_no_minimum && v.converged),
            count(Verdict::ended_short),
            count(|v| !v.falsehoods.is_empty()),
            count(|v| v.failure.is_some()),
            count(|v| v.is_estimated),
            count(|v| v.is_estimated && !v.falsehoods.is_empty()),
            count(|v| v.was_handed_over),
            verdicts.iter().map(|(_, v)| v.closeness).fold(0.0, f64::max),
        );
        let mut stages = BTreeMap::<&str, usize>::new();
        for (_, verdict) in verdicts.iter().filter(|(_, verdict)| verdict.converged) {
            verdict.route.iter().for_each(|stage| *stages.entry(stage).or_default() += 1);
        }
        println!("the fits that converged went through {stages:?}");
        for stage in self.routes.iter().filter(|_| chosen.is_none() && cases >= self.cases) {
            assert!(stages.contains_key(stage), "no fit converged through {stage}");
        }
        assert_eq!(faults, 0, "the faults are in capitals above");
        if let (Short::IfConverged(share), None) = (&self.may_end_short, chosen) {
            assert_eq!(count(|v| v.was_handed_over), 0, "a fit left the storage that it was given");
            assert!(converged as f64 >= share * cases as f64, "too few fits converged");
        }
    }

    fn judge_all(&self, seeds: Vec<u64>, verbose: bool) -> Vec<(u64, Verdict)> {
        let (left, verdicts) = (Mutex::new(seeds.into_iter()), Mutex::new(Vec::new()));
        let next = || left.lock().unwrap().next();
        std::thread::scope(|scope| {
            for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
                scope.spawn(|| {
                    while let Some(seed) = next() {
                        let verdict = self.judge(&(self.make)(seed), verbose);
                        verdicts.lock().unwrap().push((seed, verdict));
                    }
                });
            }
        });
        let mut verdicts = verdicts.into_inner().unwrap();
        verdicts.sort_by_key(|(seed, _)| *seed);
        verdicts
    }

    /// An error or a panic fails its own case, and lets the others run.
    fn judge(&self, case: &Case, verbose: bool) -> Verdict {
        let attempt = || {
            let answer = (self.fit)(case).map_err(|error| error.to_string())?;
            let verdict = Verdict::new(case, &answer, self.exact_fit);
            if verbose {
                let Answer { trace, objective, gap, notices, layer, .. } = &answer;
                println!("the first row is {:?}\n{trace}{layer:?}", case.rows[0]);
                println!("F {objective}, gap {gap:?}, notices {notices:?}\n{verdict:#?}");
            }
            Ok(verdict)
        };
        let outcome = catch_unwind(AssertUnwindSafe(attempt)).unwrap_or(Err("it panicked".into()));
        outcome.unwrap_or_else(|why| Verdict {
            story: case.to_string(),
            failure: Some(why),
            ..Verdict::default()
        })
    }
}
