import json
import re

import pytest

from tests import public_api
from tests.public_results import MANUAL

RECORDED = json.loads(public_api.RECORD.read_text())


def test_every_recorded_call_still_works():
    assert public_api.breaks(RECORDED, public_api.present()) == []


def test_all_that_is_public_is_recorded():
    assert public_api.present() == RECORDED, "If it is to stay, run: python -m tests.public_api"


def test_each_info_key_of_the_manual_is_recorded():
    recorded = {name.split(": ")[-1] for name in RECORDED if name.startswith(("info", "columns"))}
    assert set(re.findall(r'info\["(\w+)"\]', MANUAL)) <= recorded


def released(a, b=1, *, c=2, **more): ...


@pytest.mark.parametrize(
    ("changed", "compatible"),
    [
        (lambda a, b=1, d=0, *, c=2, e=3, **more: 0, True),
        (lambda a=0, b=1, c=2, **others: 0, True),
        (lambda b, a=1, *, c=2, **more: 0, False),
        (lambda a, b, *, c=2, **more: 0, False),
        (lambda a, *, b=1, c=2, **more: 0, False),
        (lambda a, b=1, *, d=2, **more: 0, False),
        (lambda a, b=1, *, c=2, d, **more: 0, False),
        (lambda a, b=1, *, c=2: 0, False),
        (3.0, False),
    ],
)
def test_the_comparison_tells_a_break_from_an_extension(changed, compatible):
    old, new = ({"f": public_api.arguments(f)} for f in (released, changed))
    assert (not public_api.breaks(old, new)) == compatible
    assert public_api.breaks(old, {}) == ["f(a b= * c= **more) is gone"]
