"""An equilibrium that follows a descent, at one loading for each step."""

from typing import Any

from unsim_torch.result import Result


def going_on(result: Result) -> dict[str, Any]:
    """The inputs with which a layer goes on from `result`'s routes, if its rule leaves any."""
    return {"routes": result.routes, "iterations": 1} if result._plan.routing.is_iterated else {}
