"""Warm starts of an equilibrium during a descent, with one network loading for each step."""

from typing import Any

from unsim_torch.result import Result


def going_on(result: Result) -> dict[str, Any]:
    """The inputs that run one more iteration from `result`'s routes, if its rule is iterated."""
    return {"routes": result.routes, "iterations": 1} if result._plan.routing.is_iterated else {}
