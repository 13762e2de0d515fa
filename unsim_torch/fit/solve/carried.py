"""An equilibrium that follows a descent, at one loading for each step."""

from typing import Any

from unsim_torch.layer import TrafficLayer
from unsim_torch.result import Result


class Carried:
    """Calls a layer. Under `Equilibrium`, each call goes on from the routes of the last."""

    def __init__(self, start: Result | None = None) -> None:
        self._routes = None if start is None else start.routes

    def __call__(self, layer: TrafficLayer, **inputs: Any) -> Result:
        if not layer.routing.is_iterated:
            return layer(**inputs)
        result = layer(
            **inputs, routes=self._routes, iterations=None if self._routes is None else 1
        )
        self._routes = result.routes
        return result
