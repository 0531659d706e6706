// A sum over a workgroup of THREADS, in a fixed tree order. All its threads must call it, and all get it.

const THREADS = 256u;

var<workgroup> parts: array<f32, THREADS>;

fn sum_over_workgroup(thread: u32, own: f32) -> f32 {
    parts[thread] = own;
    for (var half = THREADS / 2u; half > 0u; half /= 2u) {
        workgroupBarrier();
        if thread < half {
            parts[thread] += parts[thread + half];
        }
    }
    workgroupBarrier();
    let sum = parts[0];
    workgroupBarrier();
    return sum;
}
