# Helpers for the scripts beside this file.

# Mesa complains if this is unset.
export XDG_RUNTIME_DIR=${XDG_RUNTIME_DIR:-${TMPDIR:-/tmp}}

step() {
    printf '\n== %s\n' "$*" >&2
}

as_root() {
    if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

# Runs a command, but ends it after half an hour, so that a test that hangs fails.
bounded() {
    if command -v timeout >/dev/null; then timeout --foreground --kill-after=10 1800 "$@"; else "$@"; fi
}

# need PACKAGES COMMAND...: installs the Debian packages unless the command succeeds.
need() {
    local packages=$1
    shift
    "$@" >/dev/null 2>&1 && return
    if ! command -v apt-get >/dev/null; then
        echo "Please install this system's equivalent of the Debian packages: $packages" >&2
        exit 1
    fi
    step "Installing $packages"
    as_root apt-get update -qq >&2
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq $packages >&2
}

python_environment() {
    export PYO3_PYTHON=$PWD/target/venv/bin/python PYO3_BUILD_EXTENSION_MODULE=1
    target/venv/bin/python -c 'import onnxruntime, polars, pyarrow, pytest, statsmodels' 2>/dev/null && return
    need python3-venv python3 -c 'import ensurepip'
    step "Installing Python's test tools into target/venv"
    python3 -m venv target/venv
    # The list of failures among scikit-learn's own tests is for this version of them.
    target/venv/bin/pip install --quiet --no-compile mypy==2.4.1 ruff==0.17.7 \
        scikit-learn==1.9.1 onnxruntime pandas polars pyarrow pytest statsmodels
}

# One build of the whole workspace serves all tests. With fewer members, cargo would give the dependencies
# other features, and compile most of them again.
cargo_test() {
    bounded cargo test --release --locked --workspace "$@"
}

# Writes every shader variant to target/shaders, as WGSL, SPIR-V and HLSL. Arguments go to `cargo test`.
write_shaders() {
    rm -rf target/shaders
    mkdir -p target/shaders
    ASTR_SHADER_DIR=$PWD/target/shaders cargo_test --quiet --tests "$@" every_variant >&2
}
