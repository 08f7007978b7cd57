"""Each benchmark times a first run, so neither batjax nor a peer finds compiled code on disk."""

import os

os.environ.setdefault("JAX_ENABLE_COMPILATION_CACHE", "false")
