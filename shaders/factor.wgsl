// Turns Gram matrices, in `out`, into the inverses W of their Cholesky factors, so that M⁻¹ = WᵀW is definite
// whatever the rounding. It is Gaussian elimination on [M | I], a panel of rows at a time. W takes the place
// of what has been eliminated.

// The twin of `HeavyColumns::new`, with the sums times `alpha`, the damping `beta`, the model of
// `metric.wgsl` in `b` and the diagonal in `c`. First the scales, and then the centred block.
const MEASURE = 0u;
const NORMALISE = 1u;
// Solves the panel from row `block` on. Its rows then hold W up to the diagonal, and Lᵀ after it.
const SOLVE = 2u;
// Takes that panel off the later rows. A thread has four elements of a column.
const ELIMINATE = 3u;

// Over the rounding errors of the sums and of the elimination.
const RAISE = 2e-5;
// The first threads of a workgroup have the panel's diagonal block. Each of the others has another column.
const THREADS = 3u * PANEL;

@group(0) @binding(8) var<storage, read_write> out: array<f32>;

var<workgroup> strip: array<f32, PANEL * THREADS>;

fn centred(unit: u32, i: u32, j: u32) -> f32 {
    let mean = ratio(out[extra(unit, SUMS, j)], out[extra(unit, SUMS, p.k)]);
    return p.alpha * (out[element(unit, i, j)] - out[extra(unit, SUMS, i)] * mean);
}

fn measure(unit: u32, i: u32) {
    let whole = ratio(1.0, b[p.n + parameter(unit, i)]);
    let own = centred(unit, i, i) + 1e-6 * p.alpha * out[element(unit, i, i)] + c[parameter(unit, i) % p.span];
    out[extra(unit, SCALES, i)] = sqrt(ratio(1.0, max(own, whole / 2.0) + p.beta * whole));
}

fn normalise(unit: u32, i: u32, j: u32) {
    let scaled = centred(unit, i, j) * out[extra(unit, SCALES, i)] * out[extra(unit, SCALES, j)];
    out[element(unit, i, j)] = select(clamp(scaled, -1.0, 1.0), 1.0 + RAISE, i == j);
}

fn solve(unit: u32, part: u32, thread: u32) {
    let is_pivot = thread < PANEL;
    let column = select(part * 2u * PANEL + thread - PANEL, p.block + thread, is_pivot);
    let is_identity = !is_pivot && column >= p.block && column < p.block + PANEL;
    for (var i = 0u; i < PANEL; i++) {
        let row = p.block + i;
        var own = f32(row == column);
        if !is_identity && max(row, column) < p.k {
            own = out[element(unit, max(row, column), min(row, column))];
        }
        strip[i * THREADS + thread] = own;
    }
    for (var i = 0u; i < PANEL; i++) {
        workgroupBarrier();
        // Where rounding has used up a pivot, the column is taken to stand alone.
        let pivot = strip[i * THREADS + i];
        let scale = inverseSqrt(select(1.0, pivot, pivot > RAISE / 4.0));
        let own = clamp(scale * strip[i * THREADS + thread], -1e6, 1e6);
        for (var later = i + 1u; later < PANEL; later++) {
            strip[later * THREADS + thread] -= scale * strip[i * THREADS + later] * own;
        }
        if !is_pivot && column < p.k {
            out[extra(unit, PANEL_ROWS + i, column)] = own;
        }
    }
}

fn eliminate(unit: u32, first: u32, column: u32) {
    let rows = first + vec4(0u, 1u, 2u, 3u);
    let is_solved = first < p.block + PANEL;
    var change = vec4(0.0);
    for (var i = 0u; i < select(PANEL, 0u, is_solved); i++) {
        let start = extra(unit, PANEL_ROWS + i, 0u);
        let four = start + rows;
        change -= vec4(out[four.x], out[four.y], out[four.z], out[four.w]) * out[start + column];
    }
    for (var i = 0u; i < 4u; i++) {
        if rows[i] >= p.k || column > rows[i] {
            continue;
        }
        let index = element(unit, rows[i], column);
        if is_solved {
            out[index] = out[extra(unit, PANEL_ROWS + rows[i] - p.block, column)];
        } else {
            out[index] = change[i] + select(out[index], 0.0, column >= p.block && column < p.block + PANEL);
        }
    }
}

@compute @workgroup_size(THREADS)
fn main(
    @builtin(workgroup_id) group: vec3<u32>,
    @builtin(num_workgroups) groups: vec3<u32>,
    @builtin(local_invocation_index) thread: u32,
) {
    // A unit has `count` rows of `width` workgroups.
    let index = group_index(group, groups);
    let part = index % p.width;
    let row = index / p.width % p.count;
    let unit = index / p.width / p.count;
    let column = part * THREADS + thread;
    if unit >= p.m {
        return;
    }
    if p.mode == SOLVE {
        solve(unit, part, thread);
    } else if p.mode == MEASURE && column < p.k {
        measure(unit, column);
    } else if p.mode == NORMALISE && column <= row {
        normalise(unit, row, column);
    } else if p.mode == ELIMINATE && column < min(p.k, p.block + 4u * row + 4u) {
        eliminate(unit, p.block + 4u * row, column);
    }
}
