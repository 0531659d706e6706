//! Fits several values of λ on one upload, each starting from the last.

use astr::{Dataset, Device, Model, Synthetic, Training};

fn main() -> astr::Result<()> {
    let data = Dataset::synthetic(Synthetic::Susy, Some(200_000))?;
    let (train, test) = data.split(0.2, 0)?;
    let resident = Device::auto().upload(&data)?;

    let mut last: Option<Model> = None;
    for lambda in [1e-1, 1e-2, 1e-3, 1e-4, 1e-5] {
        let training = resident.training().rows(train.clone()).lambda(lambda);
        let fit = last.iter().fold(training, Training::start).fit()?;
        let loss = fit.model.evaluate_rows(&data, &test)?.log_loss;
        println!(
            "λ = {lambda:.0e}: {} in {:.1} passes, test loss {loss:.5}",
            fit.report.status, fit.report.work.passes
        );
        last = Some(fit.model);
    }
    Ok(())
}
