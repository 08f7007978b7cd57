"""Which values XLA must be kept from computing again and again.

On a CPU it fuses a chain of elementwise operations into whatever reads its result. If that is a
loop over the data, a function of the parameters alone is worked out anew for every data point.
"""

import math
from collections.abc import Sequence
from typing import Any

# Keeping a value takes a kernel of its own, which repays itself if it saves so many operations.
_LEAST_SAVING = 1000
# Each such kernel also adds to the time of compiling.
_MOST_KEPT = 24
# XLA stores the results of these in any case.
_STORED = (
    *("reduce", "dot_general", "scatter", "cum", "while", "scan", "cond", "fft", "sort"),
    *("optimization_barrier", "cholesky", "triangular_solve"),
)
# These are larger than an input without repeating it.
_JOINING = ("concatenate", "stack", "pad", "dynamic_update_slice", *_STORED)
_FREE = {"broadcast_in_dim", "convert_element_type", "reshape", "squeeze", "slice"}


def _size(atom: Any) -> int:
    return math.prod(getattr(atom.aval, "shape", ()))


def slots_to_keep(operations: Sequence[Any], arguments: range, costs: Sequence[float]) -> set[int]:
    """Those that follow from the `arguments` by a long chain, and feed a much larger array."""
    # For each slot, the operations that would be fused into its reader, with the cost of each.
    chains: dict[int, dict[int, float]] = {slot: {} for slot in arguments}
    savings: dict[int, float] = {}
    for index, (equation, inputs, outputs) in enumerate(operations):
        name, size = equation.primitive.name, max(map(_size, equation.outvars), default=1)
        if chains.keys().isdisjoint(inputs):
            continue
        fused: dict[int, float] = {}
        for slot, atom in zip(inputs, equation.invars, strict=True):
            chain = chains.get(slot, {})
            saving = sum(chain.values()) * (size - _size(atom))
            is_repeated = size >= 2 * _size(atom) and not name.startswith(_JOINING)
            if is_repeated and saving > _LEAST_SAVING and len(chain) > 2:
                savings[slot], chains[slot] = saving, {}
            else:
                fused |= chain
        if name not in _FREE:
            fused[index] = costs[index] / max(size, 1)
        chains |= dict.fromkeys(outputs, {} if name.startswith(_STORED) else fused)
    return set(sorted(savings, key=lambda slot: -savings[slot])[:_MOST_KEPT])
