//! The `astr` command.

#[global_allocator]
static ALLOCATOR: astr::cli::Allocator = astr::cli::Allocator;

fn main() -> std::process::ExitCode {
    // Without a desktop, Mesa's layer that orders the GPUs prints an error as it looks for one. Unless
    // a GPU is chosen through that layer, it has nothing to do, so it is turned off.
    let wanted = ["XDG_RUNTIME_DIR", "MESA_VK_DEVICE_SELECT", "DRI_PRIME"];
    if cfg!(target_os = "linux") && wanted.iter().all(|name| std::env::var_os(name).is_none()) {
        // SAFETY: no other thread has been started, so none is reading the environment.
        unsafe { std::env::set_var("NODEVICE_SELECT", "1") };
    }
    astr::cli::main()
}
