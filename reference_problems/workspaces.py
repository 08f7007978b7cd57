"""Seeded HistFactory workspaces that have every modifier, for tests and benchmarks."""

import numpy as np


def modifier(name, kind, data=None):
    return {"name": name, "type": kind, "data": data}


def _channel(rng, name, bins, shared, awkward):
    def counts(size):
        return size * rng.uniform(0.5, 1.5, bins)

    def normsys(name):
        low, high = rng.uniform(0.8, 1.05), rng.uniform(0.95, 1.25)
        return modifier(name, "normsys", {"lo": low, "hi": high})

    def shape(name, nominal):
        low, high = (nominal * rng.uniform(*ends, bins) for ends in ((0.93, 1.01), (0.99, 1.07)))
        return histosys(name, low.tolist(), high.tolist())

    def errors(nominal):
        values = nominal * rng.uniform(0.03, 0.2, bins)
        if awkward and bins > 2:
            values[0] = 0.0
        return values.tolist()

    signal, top, fakes, other = counts(6), counts(50), counts(15), counts(8)
    if awkward and bins > 2:
        signal[1] = fakes[2] = 0.0
    systematics = [f"syst_{i}" for i in range(shared)]
    modifiers = {
        "signal": [modifier("mu", "normfactor"), modifier("lumi", "lumi"), normsys("theory")],
        "top": [
            modifier("lumi", "lumi"),
            modifier("k_top", "normfactor"),
            modifier(f"stat_{name}", "staterror", errors(top)),
            *map(normsys, systematics),
            *(shape(systematic, top) for systematic in systematics),
        ],
        "fakes": [modifier(f"fakes_{name}", "shapesys", errors(fakes)), normsys(f"rate_{name}")],
        "other": [
            modifier(f"stat_{name}", "staterror", errors(other)),
            shape(f"shape_{name}", other),
        ],
    }
    nominal = {"signal": signal, "top": top, "fakes": fakes, "other": other}
    samples = [{"name": s, "data": nominal[s].tolist(), "modifiers": modifiers[s]} for s in nominal]
    observed = rng.poisson(top + fakes + other + 0.3 * signal).astype(float)
    return {"name": name, "samples": samples}, {"name": name, "data": observed.tolist()}


def random_workspace(seed, bins=(3, 1, 5), *, shared=2, awkward=True):
    """One channel for each entry of `bins`, and two control regions that share a shapefactor.

    `awkward` adds empty bins and zero uncertainties.
    """
    rng = np.random.default_rng(seed)
    pairs = [_channel(rng, f"SR{len(bins) - i}", n, shared, awkward) for i, n in enumerate(bins)]
    for name in ("CR_b", "CR_a"):
        channel, observation = _channel(rng, name, 2, shared, awkward)
        channel["samples"] = channel["samples"][1:]
        channel["samples"][2]["modifiers"].append(modifier("free_shape", "shapefactor"))
        pairs.append((channel, observation))
    settings = [
        {"name": "lumi", "auxdata": [1], "sigmas": [0.03], "bounds": [[0.8, 1.2]], "inits": [1]},
        {"name": "k_top", "bounds": [[0.2, 3.0]], "inits": [1.1]},
        {"name": "theory", "auxdata": [0.3], "bounds": [[-2, 4]]},
        {"name": "rate_CR_a", "fixed": True, "inits": [0.4]},
    ]
    return {
        "channels": [channel for channel, _ in pairs],
        "observations": [observation for _, observation in pairs],
        "measurements": [{"name": "search", "config": {"poi": "mu", "parameters": settings}}],
        "version": "1.0.0",
    }


def one_channel(signal, backgrounds, observed, settings=()):
    """`backgrounds` are pairs of yields and a list of modifiers. The signal's strength is "mu"."""
    pairs = [(signal, [modifier("mu", "normfactor")]), *backgrounds]
    samples = [
        {"name": f"sample {i}", "data": list(map(float, yields)), "modifiers": modifiers}
        for i, (yields, modifiers) in enumerate(pairs)
    ]
    return {
        "channels": [{"name": "SR", "samples": samples}],
        "observations": [{"name": "SR", "data": list(map(float, observed))}],
        "measurements": [{"name": "search", "config": {"poi": "mu", "parameters": list(settings)}}],
        "version": "1.0.0",
    }


def histosys(name, low, high):
    return modifier(name, "histosys", {"lo_data": list(low), "hi_data": list(high)})
