//! Fits on a wgpu device that the program has opened for its own use.

use astr::{Dataset, Device, Synthetic, wgpu};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let instance = wgpu::Instance::default();
    let adapter = pollster::block_on(instance.request_adapter(&Default::default()))?;
    let (device, queue) = pollster::block_on(adapter.request_device(&Default::default()))?;
    // astr catches its own errors, and leaves this handler in place.
    device.set_device_lost_callback(|reason, _| eprintln!("the device is gone: {reason:?}"));

    let data = Dataset::synthetic(Synthetic::Higgs, Some(100_000))?;
    let fit = Device::from_wgpu(device, queue).upload(&data)?.training().fit()?;
    println!("{} on {} in {} round trips", fit.report.status, fit.device.name, fit.round_trips);
    Ok(())
}
