import os

import jax
import pytest

# No folder until the tests have their own, so that importing batjax leaves the user's alone.
jax.config.update("jax_compilation_cache_dir", "")


@pytest.fixture(scope="session", autouse=True)
def shared_compilations(tmp_path_factory):
    """All test processes share what they compile, and so do runs that name one folder for it."""
    folder = tmp_path_factory.getbasetemp()
    folder = (folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder) / "compiled"
    settings = {
        "jax_compilation_cache_dir": os.environ.get("BATJAX_TEST_CACHE", str(folder)),
        "jax_persistent_cache_min_compile_time_secs": 0.1,
    }
    with pytest.MonkeyPatch.context() as patch:
        for name, value in settings.items():
            patch.setenv(name.upper(), str(value))
            jax.config.update(name, value)
        yield
