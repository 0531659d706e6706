// Ends a pass. On Metal, work that the system kills looks as if it had succeeded, so the passes of an
// evaluation hand on a ticket, and the host checks the last.
//
// `k` is this pass's ticket. If `mode` is 1, it is given only in exchange for the one before.

@group(0) @binding(8) var<storage, read_write> out: array<u32>;

@compute @workgroup_size(1)
fn main() {
    out[p.out.offset] = select(0u, p.k, p.mode == 0u || out[p.out.offset] == p.k - 1u);
}
