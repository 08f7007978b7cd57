import inspect
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest

import batjax as bat
from batjax import distributions as dist
from batjax.densities._space import Space
from batjax.exploration import sizing
from batjax.exploration.kernels import Rules
from batjax.exploration.stepping import _engine
from batjax.optimization import _lbfgs, _problem
from batjax.sampling.populations import _slice_moves
from batjax.staging import _staged as _staging
from reference_problems.checks import assert_moments
from reference_problems.models import normal_model

model = partial(normal_model, a=(2.0, 1.0), b=(0.0, 0.1))
MOMENTS = {"a": (1, 0.5**0.5), "b": (0, 101**-0.5)}
KERNELS = [bat.MetropolisHastings(), bat.LockstepHMC(), bat.HamiltonianMC()]


@pytest.mark.slow
def test_chains_and_particles_spread_over_four_devices():
    command = [sys.executable, "-m", "tests.execution.on_four_devices"]
    job = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert job.returncode == 0, job.stderr


@pytest.fixture
def lowered_for_cuda(monkeypatch):
    """The text of each inner loop that runs meanwhile, lowered for a GPU with its real inputs."""
    texts = {}

    def watch(module, name, static=()):
        function = getattr(module, name)

        def watched(*args):
            if name not in texts:
                lowering = jax.jit(inspect.unwrap(function), static_argnums=static)
                texts[name] = jax.export.export(lowering, platforms=["cuda"])(*args).mlir_module()
            return function(*args)

        watched.hasty = watched
        monkeypatch.setattr(module, name, watched)

    watch(_engine, "advance", (0, 6))
    watch(_engine, "draw_noise", (0, 1, 2, 5))
    watch(_staging, "_apply_to_rows", (0,))
    watch(_slice_moves, "_sweep_groups")
    watch(_problem, "_tabulate")
    watch(_lbfgs, "_descend")
    yield texts
    assert not [name for name, text in texts.items() if "callback" in text]


@pytest.mark.parametrize(
    "algorithm",
    [
        *(bat.MCMCSampling(k, target_ess=1000) for k in [*KERNELS, None]),
        bat.NestedSampling(nlive=500),
    ],
    ids=["MH", "lockstep", "NUTS", "default", "nested"],
)
@pytest.mark.slow
def test_samplers_work_in_float32_with_no_implicit_transfer(algorithm, lowered_for_cuda):
    with jax.enable_x64(False), jax.transfer_guard("disallow"):
        samples = bat.bat_sample(model(), algorithm, seed=1).result
    assert samples.v["a"].dtype == np.float32
    assert_moments(samples, MOMENTS)
    is_default = getattr(algorithm, "mcalg", "nested") is None
    assert (
        {"_apply_to_rows"} if is_default else {"advance", "_sweep_groups"}
    ) & lowered_for_cuda.keys()


def test_the_optimiser_lowers_too(lowered_for_cuda):
    with jax.transfer_guard("disallow"):
        for algorithm in (bat.Newton(), bat.LBFGS()):
            assert bat.bat_findmode(model(), algorithm, seed=1).result["a"] == pytest.approx(1)
    assert {"_tabulate", "_descend"} <= set(lowered_for_cuda)


def test_a_log_density_too_large_for_float32_draws_a_warning():
    posterior = bat.PosteriorDensity(lambda p: -1e6 - p["x"] ** 2, {"x": dist.Normal(0, 1)})
    algorithm = bat.MCMCSampling(KERNELS[0], target_ess=400)
    with jax.enable_x64(False), pytest.warns(bat.BATWarning, match="float32 resolves only"):
        bat.bat_sample(posterior, algorithm, seed=1)


def test_an_accelerator_gets_one_wide_group(monkeypatch):
    monkeypatch.setattr(sizing, "on_accelerator", lambda: True)
    target = Space(model(), bat.PriorToGaussian()).value_and_gradient
    nchains = sizing.default_nchains(Rules.of(KERNELS[1]), target, 100_000, learning=True)
    assert sizing.group_width(Rules.of(KERNELS[1]), target, nchains) == nchains == 1024
