import os

import jax
import pytest

# No folder until the tests have their own, so that importing batjax leaves the user's alone.
jax.config.update("jax_compilation_cache_dir", "")


@pytest.fixture(scope="session", autouse=True)
def shared_compilations(tmp_path_factory):
    """A batch compiles for many seconds, which this spares all test processes but the first."""
    folder = tmp_path_factory.getbasetemp()
    folder = (folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder) / "compiled"
    settings = {
        "jax_compilation_cache_dir": str(folder),
        "jax_persistent_cache_min_compile_time_secs": 2.0,
    }
    with pytest.MonkeyPatch.context() as patch:
        for name, value in settings.items():
            patch.setenv(name.upper(), str(value))
            jax.config.update(name, value)
        yield
