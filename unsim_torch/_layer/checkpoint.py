"""What a `state_dict` says about its network, so that it cannot be loaded into another."""

import json
import zlib
from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unsim_torch._layer import inputs
from unsim_torch._layer.checks import locate
from unsim_torch._layer.plan import Plan

_FORMAT = 1
_CURE = "Load it into a layer of the scenario that it was trained on."


def describe(plan: Plan, learned: Collection[str]) -> Tensor:
    """Compressed JSON as a tensor of bytes, which every tool for checkpoints can store."""
    description = {
        "format": _FORMAT,
        "learned": list(learned),
        "labels": _labels(plan, learned),
        "start": {name: plan.defaults[name].tolist() for name in _starts(learned)},
    }
    packed = zlib.compress(json.dumps(description).encode(), 1)
    return torch.from_numpy(np.frombuffer(packed, np.uint8).copy())


def check(plan: Plan, learned: Collection[str], saved: Any) -> None:
    """Refuse a checkpoint whose parameters would not give the values that they gave."""
    theirs = _read(saved)
    shared = [name for name in learned if name in theirs["learned"]]
    for kind, labels in _labels(plan, shared).items():
        _compare_labels(kind, theirs["labels"][kind], labels)
    diagrams = [sorted(set(names) & set(inputs.TRIANGLE)) for names in (theirs["learned"], learned)]
    if diagrams[0] != diagrams[1] and set(shared) & set(inputs.TRIANGLE):
        raise ValueError(
            f"The checkpoint learns {diagrams[0]} and this layer {diagrams[1]}, which gives the "
            "parameters another meaning. Build the layer with the same learn=[...]."
        )
    for name in _starts(shared):
        here = plan.defaults[name]
        there = here.new_tensor(theirs["start"][name])
        differs = ~torch.isclose(there, here, rtol=1e-10, atol=0)
        if differs.any():
            index = tuple(differs.nonzero()[0].tolist())
            raise ValueError(
                f"The checkpoint is of another scenario: {locate(plan, name, index)} is "
                f"{float(there[index]):.12g} there and {float(here[index]):.12g} here, and the "
                f"parameters are relative to it. {_CURE}"
            )


def _read(saved: Any) -> dict[str, Any]:
    try:
        # Code that averages or casts a whole state_dict turns the bytes into floats.
        packed = saved.cpu().float().round().to(torch.uint8).numpy().tobytes()
        description: dict[str, Any] = json.loads(zlib.decompress(packed))
        version = description["format"]
    except (AttributeError, KeyError, TypeError, ValueError, zlib.error):
        raise ValueError(
            "The checkpoint's _extra_state is damaged, or is not that of a TrafficLayer."
        ) from None
    if version != _FORMAT:
        raise ValueError(
            f"The checkpoint has format {version}, and this unsim-torch reads format {_FORMAT}. "
            "Upgrade unsim-torch."
        )
    return description


def _starts(learned: Collection[str]) -> list[str]:
    """The scenario's values that the learned ones are worked out from."""
    diagram = inputs.TRIANGLE[:3] if set(learned) & set(inputs.TRIANGLE) else ()
    return list(dict.fromkeys([*diagram, *learned]))


def _labels(plan: Plan, learned: Collection[str]) -> dict[str, list[str]]:
    """The network, and the other axes that the learned inputs have."""
    links = map(plan.scenario.link, plan.links)
    labels = {
        "links": [
            f"link {link.name!r} ({link.from_node!r} to {link.to_node!r}, {link.length:.9g} m)"
            for link in links
        ],
        "moves": sorted(
            f"the turn from link {turn.inlink!r} to link {turn.outlink!r}"
            for turn in plan.turns
            if None not in turn
        ),
    }
    for name in learned:
        for axis, size in zip(inputs.axes(name), plan.defaults[name].shape, strict=True):
            labels.setdefault(axis, [inputs.label(plan, axis, i) for i in range(size)])
    return labels


def _compare_labels(kind: str, theirs: list[str], ours: list[str]) -> None:
    if theirs == ours:
        return
    there, here = set(theirs), set(ours)
    lacking = [f"it has {label}, which this layer lacks" for label in theirs if label not in here]
    added = [f"it lacks {label}" for label in ours if label not in there]
    moved = [
        f"its {kind} are in another order, with {a} where this layer has {b}"
        for a, b in zip(theirs, ours, strict=False)
        if a != b
    ]
    found = "; ".join(lacking[:1] + added[:1] or moved[:1])
    raise ValueError(f"The checkpoint is of another network: {found}. {_CURE}")
