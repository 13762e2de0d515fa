"""The classes that `torch.load` may build under its default, `weights_only=True`.

They hold plain values and tensors, and building one runs none of its code.
"""

import torch

from unsim_kernels.rules import RULES
from unsim_torch._core import records
from unsim_torch._start.outline import Outline
from unsim_torch.scenario import Scenario
from unsim_torch.state import State


def allow() -> None:
    kinds = [x for x in vars(records).values() if isinstance(x, type) and issubclass(x, tuple)]
    torch.serialization.add_safe_globals([Scenario, *kinds, *RULES.values(), State, Outline])
