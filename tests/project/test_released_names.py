"""A program written against a released version keeps working: the public surface may only grow."""

import importlib
import inspect
import json
import subprocess
import sys

import pytest

from fixtures.released import surface
from fixtures.released_0_2 import later

BY_POSITION = ("positional_only", "positional_or_keyword")


def breaks(old, new):
    """Why a call that suits the arguments `old` might fail, or change its meaning, with `new`."""
    now = {name: (place, kind, default) for place, (name, kind, *default) in enumerate(new)}
    for place, (name, kind, *default) in enumerate(old):
        if kind.startswith("var_"):
            if kind not in [argument[1] for argument in new]:
                yield f"no longer takes *{name}"
        elif name not in now:
            yield f"lost {name}"
        else:
            new_place, new_kind, new_default = now[name]
            if new_kind not in (kind, "positional_or_keyword"):
                yield f"takes {name} as {new_kind}"
            elif kind in BY_POSITION and new_place != place:
                yield f"moved {name}"
            if default and default != new_default and not (default == ["any"] and new_default):
                yield f"changed the default of {name}"
    for name in now.keys() - {argument[0] for argument in old}:
        if not now[name][2] and not now[name][1].startswith("var_"):
            yield f"newly requires {name}"


def faults(key, old):
    path, dotted = key.split(":")
    *owners, name = dotted.split(".")
    owner = importlib.import_module(path)
    for part in owners:
        owner = getattr(owner, part, None)
    if not hasattr(owner, name):
        is_field = inspect.isclass(owner) and name in surface.members(owner)
        return [] if is_field and old is None else ["is gone"]
    return [] if old is None else list(breaks(old, surface.arguments(getattr(owner, name))))


@pytest.fixture(params=[surface.FILE, later.HERE / "surface.json"], ids=["0.1.0", "0.2.0"])
def released(request):
    return json.loads(request.param.read_text())


def test_every_name_is_there_and_takes_the_same_arguments(released):
    assert len(released["names"]) > 400
    found = [f"{key} {why}" for key, old in released["names"].items() for why in faults(key, old)]
    assert found == []


def test_every_command_takes_the_same_flags(released):
    now = surface.commands()
    assert [flag for flag in released["commands"] if flag not in now] == []
    known = {flag.split()[0] for flag in released["commands"]}
    for flag, new in now.items():
        if old := released["commands"].get(flag):
            assert new["required"] <= old["required"], flag
            assert new["values"] in (old["values"], *"?+*" * (old["values"] is None)), flag
            if new["choices"] is not None:
                assert old["choices"] and set(old["choices"]) <= set(new["choices"]), flag
        elif flag.split()[0] in known:
            assert not new["required"], flag


@pytest.mark.parametrize(
    ("new", "expected"),
    [
        (lambda a, b=1, more=0, *, c=2, other=3: 0, []),
        (lambda a, b=1, c=2: 0, []),
        (lambda a, b=1: 0, ["lost c"]),
        (lambda a, renamed=1, *, c=2: 0, ["lost b"]),
        (lambda a, more=0, b=1, *, c=2: 0, ["moved b"]),
        (lambda a, *, b=1, c=2: 0, ["takes b as keyword_only"]),
        (lambda a, b=5, *, c=2: 0, ["changed the default of b"]),
        (lambda a, b=1, *, c: 0, ["changed the default of c"]),
        (lambda a, b=1, *, c=2, more: 0, ["newly requires more"]),
    ],
)
def test_additions_pass_and_other_changes_do_not(new, expected):
    old = surface.arguments(lambda a, b=1, *, c=2: 0)
    assert list(breaks(old, surface.arguments(new))) == expected


def test_a_moved_module_can_be_the_first_import():
    code = """
import unsim_torch.io.observations
from unsim_torch.synthetic_freeway import freeway
assert unsim_torch.io.observations.Observations is unsim_torch.Observations
assert freeway is unsim_torch.synthetic.freeway is unsim_torch.synthetic_freeway.freeway
"""
    subprocess.run([sys.executable, "-c", code], check=True)
