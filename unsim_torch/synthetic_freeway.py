"""`unsim_torch.synthetic.freeway`, for programs that name this module."""

from unsim_torch.synthetic import freeway

__all__ = ["freeway"]
