"""Tracing, compiling and devices: how a user's function becomes compiled code.

Other packages use `stage` and `Staged`, `QuickJit` in place of `jax.jit`, `check_at_result` for a
model's checks on itself, and the helpers for precision and devices that are imported here.
"""

from batjax.staging._cache import use_cache as use_cache
from batjax.staging._checks import SCREENED_AT_ONCE as SCREENED_AT_ONCE
from batjax.staging._checks import Checks as Checks
from batjax.staging._checks import Doubt as Doubt
from batjax.staging._checks import Readings as Readings
from batjax.staging._checks import check_at_result as check_at_result
from batjax.staging._checks import same_numbers as same_numbers
from batjax.staging._compiling import QuickJit as QuickJit
from batjax.staging._devices import device_count as device_count
from batjax.staging._devices import on_accelerator as on_accelerator
from batjax.staging._devices import on_each_device as on_each_device
from batjax.staging._devices import place as place
from batjax.staging._graph import Graph as Graph
from batjax.staging._graph import Operation as Operation
from batjax.staging._graph import replay as replay
from batjax.staging._process import exact_products as exact_products
from batjax.staging._process import usable_jax as usable_jax
from batjax.staging._staged import Staged as Staged
from batjax.staging._staged import Traces as Traces
from batjax.staging._staged import float_dtype as float_dtype
from batjax.staging._staged import in_present_precision as in_present_precision
from batjax.staging._staged import is_traceable as is_traceable
from batjax.staging._staged import over_rows as over_rows
from batjax.staging._staged import stage as stage
from batjax.staging._staged import uses_x64 as uses_x64
from batjax.staging._unstable import chosen_device as chosen_device
from batjax.staging._unstable import open_jaxpr as open_jaxpr
from batjax.staging._unstable import outside_any_trace as outside_any_trace
from batjax.staging._unstable import transfer_guard as transfer_guard
