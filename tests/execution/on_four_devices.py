"""Run by test_devices.py in a process of its own, since the devices are fixed at start-up."""

import jax
import numpy as np

jax.config.update("jax_num_cpu_devices", 4)

import batjax as bat  # noqa: E402
from batjax.exploration.stepping import _engine  # noqa: E402
from batjax.sampling.populations import _slice_moves  # noqa: E402
from reference_problems.checks import assert_moments  # noqa: E402
from reference_problems.models import normal_model  # noqa: E402

spans = {}


def watch(module, name):
    function = getattr(module, name)

    def watched(*args):
        results = function(*args)
        spans[name] = len(jax.tree.leaves(results)[0].sharding.device_set)
        return results

    setattr(module, name, watched)


watch(_engine, "advance")
watch(_slice_moves, "_sweep_groups")
posterior = normal_model(a=(2.0, 1.0), b=(0.0, 0.1))
moments = {"a": (1, 0.5**0.5), "b": (0, 101**-0.5)}
with jax.transfer_guard("disallow"):
    for kernel in (None, bat.HamiltonianMC()):
        run = bat.bat_sample(posterior, bat.MCMCSampling(kernel, target_ess=1000), seed=1)
        assert_moments(run.result, moments)
    evidence = bat.bat_integrate(posterior, bat.TemperedSMC(nsamples=600), seed=1).result
key = jax.random.key(1, impl="philox4x32")
assert jax.random.key_data(jax.random.fold_in(key, 3)).tolist() == [1175071846, 105182732]
exact = -1 - 0.5 * np.log(4 * np.pi) - 0.5 * np.log(2.02 * np.pi)
assert abs(evidence.log_value - exact) < 4 * evidence.log_error
assert spans == {"advance": 4, "_sweep_groups": 4}, spans
