//! A loss of your own: Huber's, which is a square near the target and a straight line far from it, so
//! that wild targets pull little.

use astr::{CustomLoss, Dataset, Device, Matrix, Status};

/// The value, and the first and second derivatives with respect to the score.
fn huber(score: f64, target: f64, width: f64) -> [f64; 3] {
    let error = score - target;
    let slope = error.clamp(-width, width);
    [slope * (error - slope / 2.0), slope, f64::from(error.abs() < width)]
}

fn main() -> astr::Result<()> {
    // The line y = 1 + 2x, with a ripple, and with every twentieth target wildly off.
    let xs = Vec::from_iter((0..1000).map(|at| at as f32 / 1000.0));
    let target = |(at, &x): (usize, &f32)| {
        1.0 + 2.0 * f64::from(x) + if at % 20 == 0 { 500.0 } else { 0.1 * (at as f64).sin() }
    };
    let targets = xs.iter().enumerate().map(target).collect();
    let data = Dataset::regression(Matrix::dense(xs, 1)?, targets)?;
    let loss = CustomLoss::new(huber, include_str!("huber.wgsl")).with_parameter(0.2);

    // Without a GPU, this example runs on the CPU, and its WGSL goes unchecked.
    let resident = Device::gpu().unwrap_or_else(|_| Device::cpu()).upload(&data)?;
    resident.check_loss(loss)?;
    let (robust, plain) = (resident.training().loss(loss).fit()?, resident.training().fit()?);
    for (name, fit) in [("Huber", &robust), ("least squares", &plain)] {
        let line = &fit.model.layers()[0];
        println!("{name}: y = {:.3} + {:.3} x", line.biases[0], line.weights[0][0]);
    }
    assert_eq!(robust.report.status, Status::Converged);
    assert!((robust.model.layers()[0].weights[0][0] - 2.0).abs() < 0.02);
    Ok(())
}
