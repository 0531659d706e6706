"""Several cards, a cap on their memory, and the processes that use them."""

import multiprocessing
import os
import subprocess
import sys

import astr
import numpy as np
import pytest


def fit(**settings):
    random = np.random.default_rng(0)
    X = random.normal(size=(3000, 8))
    return astr.LogisticRegression(**settings).fit(X, X[:, 0] > random.normal(size=len(X)))


@pytest.mark.parametrize("device", ["gpu", "gpu:0,gpu:0"])
@pytest.mark.parametrize("gpu_memory", [None, 40_000, "40K"])
def test_shared_rows_reach_the_optimum(device, gpu_memory):
    shared = fit(device=device, gpu_memory=gpu_memory)
    assert shared.device_ == "gpu"
    assert shared.objective_ == pytest.approx(fit(device="cpu").objective_, 1e-6)


@pytest.mark.parametrize("gpu_memory", [0, -1, "much", [6]])
def test_a_bad_cap_is_a_value_error(gpu_memory):
    with pytest.raises(ValueError, match="such as 6G"):
        fit(gpu_memory=gpu_memory)


def status_on(device):
    return fit(device=device).status_


def test_a_child_forked_after_a_gpu_fit_is_told_why_it_has_no_gpu():
    assert status_on("gpu") == "converged"
    with multiprocessing.get_context("fork").Pool(1) as pool:
        with pytest.raises(RuntimeError, match="forked"):
            pool.apply_async(status_on, ["gpu"]).get(timeout=60)
        assert pool.apply_async(status_on, ["auto"]).get(timeout=60) == "converged"
    assert status_on("gpu") == "converged"


def test_listing_the_gpus_without_a_desktop_prints_nothing():
    unset = ("XDG_RUNTIME_DIR", "NODEVICE_SELECT")
    environment = {name: value for name, value in os.environ.items() if name not in unset}
    command = [sys.executable, "-c", "import astr; astr.devices()"]
    assert subprocess.run(command, env=environment, capture_output=True, check=True).stderr == b""
