"""The classes that `torch.load` may build under its default, `weights_only=True`.

These classes hold only plain values and tensors, and loading an instance runs none of their code.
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
