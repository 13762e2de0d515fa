"""Which form of the kernels runs a call: the native one for a CPU, or the one in JAX."""

import functools

import torch

from unsim_kernels.native import library, operations
from unsim_torch._core.errors import unknown, warn
from unsim_torch.routing import Routing


class Backend:
    """A layer's `backend` setting."""

    def __init__(self, name: str, routing: Routing) -> None:
        if name not in ("auto", "native", "jax"):
            raise unknown("backend", name, ["auto", "native", "jax"])
        self.name = name
        self._own_shares = operations.share_form(routing) is None and type(routing).__name__

    def is_native(self, device: torch.device | None = None) -> bool:
        """Whether values and first gradients on `device`, by default the CPU, are native."""
        return self.name != "jax" and self._obstacle(device) is None

    def choose(self, device: torch.device | None = None, directions: bool = False) -> bool:
        """Whether a call runs natively. One with `directions` needs forward mode, and so JAX."""
        if self.name == "jax":
            return False
        obstacle = self._obstacle(device)
        if directions:
            obstacle = "they have no forward mode and no derivatives beyond the first"
        if obstacle and self.name == "native":
            raise RuntimeError(
                f'backend="native" cannot run this, since {obstacle}. With backend="auto" JAX '
                "does what the native kernels cannot."
            )
        if obstacle and obstacle == library.missing():
            _say_once(obstacle)
        return obstacle is None

    def start(self, device: torch.device) -> None:
        """Register the native kernels with XLA, which may refuse them. This starts JAX."""
        if self.is_native(device):
            library.register()

    def _obstacle(self, device: torch.device | None) -> str | None:
        if device is not None and device.type != "cpu":
            return f"they are for the CPU and the layer is on {device}"
        if self._own_shares:
            return f"they do not know the shares of {self._own_shares}"
        return library.missing()


@functools.cache
def _say_once(reason: str) -> None:
    warn(
        f"The simulator runs several times slower without its native kernels: {reason}. "
        'backend="jax" silences this.'
    )
