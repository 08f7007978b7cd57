"""The record of all that releases offer. `python -m tests.public_api` adds what is new to it."""

import dataclasses
import importlib
import inspect
import json
from inspect import Parameter
from pathlib import Path

from batjax.fitting._em import FittedMixture
from batjax.frequentist import CLs, Impacts, Significance
from batjax.histfactory import Patch, PatchSet
from batjax.optimization import Profile
from batjax.samples._comparison import MarginalComparison
from batjax.samples._convergence import Convergence
from batjax.samples._evidence import BayesFactor
from batjax.samples._parameter import ParameterSummary
from tests.public_results import documented_entries

RECORD = Path(__file__).with_name("public_api.json")
PACKAGES = [
    "algebra",
    "distributions",
    "fitting",
    "frequentist",
    "histfactory",
    "interop",
    "io",
    "likelihoods",
    "plot",
    "ppl",
]
# Users get these back, but never build them.
RETURNED = [
    BayesFactor,
    CLs,
    Convergence,
    FittedMixture,
    Impacts,
    MarginalComparison,
    ParameterSummary,
    Patch,
    PatchSet,
    Profile,
    Significance,
]


def arguments(function):
    """A signature as words such as `a b= * c= **d`, or None if it cannot be called."""
    if not callable(function):
        return None
    try:
        signature = inspect.signature(function)
    except ValueError:  # An exception with the constructor of its built-in base.
        return "*args"
    words, starred = [], False
    for name, parameter in signature.parameters.items():
        if name.startswith("_") or name == "self":
            continue
        if parameter.kind is Parameter.KEYWORD_ONLY and not starred:
            words.append("*")
        starred |= parameter.kind >= Parameter.VAR_POSITIONAL
        stars = {Parameter.VAR_POSITIONAL: "*", Parameter.VAR_KEYWORD: "**"}.get(parameter.kind, "")
        words.append(stars + name + "=" * (parameter.default is not Parameter.empty))
    return " ".join(words)


def _members(kind):
    """Those that batjax defines. Each distribution would repeat its base's, so it omits them."""
    base = importlib.import_module("batjax.distributions").Distribution
    inherited = _members(base) if kind is not base and base in kind.__mro__ else {}
    found = {}
    for owner in reversed(kind.__mro__):
        if owner.__module__.startswith("batjax"):
            fields = dataclasses.fields(owner) if dataclasses.is_dataclass(owner) else ()
            for name in [*vars(owner), *(field.name for field in fields)]:
                if not name.startswith("_"):
                    member = getattr(kind, name, None)
                    found[name] = arguments(member) if inspect.isroutine(member) else None
    found = {name: words for name, words in found.items() if inherited.get(name, 0) != words}
    return found | ({"(Distribution)": None} if inherited else {})


def present():
    """Each public name with its `arguments`."""
    surface = {}
    for path in ["batjax", *(f"batjax.{package}" for package in PACKAGES)]:
        module = importlib.import_module(path)
        for name in module.__all__:
            value = getattr(module, name)
            surface[f"{path}.{name}"] = arguments(value)
            if inspect.isclass(value):
                surface |= {f"{path}.{name}.{key}": x for key, x in _members(value).items()}
    for kind in RETURNED:
        surface |= {f"returned {kind.__name__}.{key}": x for key, x in _members(kind).items()}
    return surface | dict.fromkeys(documented_entries())


def _parse(words):
    positional, keyword, variable = [], [], set()
    current = positional
    for word in words.split():
        if word.startswith("*"):
            current = keyword
            variable |= {word.count("*")} if word != "*" else set()
        else:
            current.append(word)
    return positional, keyword, variable


def accepts_every_call(old, new):
    """Whether each call that the signature `old` took means the same to `new`."""
    if old is None or new is None:
        return old == new
    (before, keywords, variable), (after, new_keywords, new_variable) = _parse(old), _parse(new)
    order, new_order = ([word.rstrip("=") for word in words] for words in (before, after))
    known, offered = {*before, *keywords}, {*after, *new_keywords}
    return (
        new_order[: len(order)] == order
        and (1 not in variable or len(after) == len(before))
        and variable <= new_variable
        and all(word in offered or f"{word}=" in offered for word in known)
        and all(word.endswith("=") or word in known for word in offered)
    )


def breaks(recorded, surface):
    return [
        f"{name}({old}) is {f'now ({surface[name]})' if name in surface else 'gone'}"
        for name, old in recorded.items()
        if name not in surface or not accepts_every_call(old, surface[name])
    ]


if __name__ == "__main__":
    if broken := breaks(json.loads(RECORD.read_text()), present()):
        raise SystemExit("\n".join(broken))
    RECORD.write_text(json.dumps(present(), indent=0, sort_keys=True) + "\n")
