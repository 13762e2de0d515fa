"""Every use of torch's private names. If torch drops one, only the feature that needs it fails."""

import pkgutil
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor

_LEGACY_LEVELS = 64


def _find(name: str) -> Any:
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        return None


_IS_LEGACY_BATCH = "torch:_C._functorch.is_legacy_batchedtensor"
_REMOVE_BATCH = "torch:_remove_batch_dim"
_ADD_BATCH = "torch:_add_batch_dim"
_FORWARD_MODE = "torch.autograd.forward_ad:_set_fwd_grad_enabled"
_WILL_EXECUTE = "torch:_C._will_engine_execute_node"
_REGISTER = "torch.utils._pytree:register_pytree_node"
_KEY = "torch.utils._pytree:GetAttrKey"
_IN_TRANSFORM = "torch:_C._are_functorch_transforms_active"

NAMES = [_IS_LEGACY_BATCH, _REMOVE_BATCH, _ADD_BATCH, _FORWARD_MODE, _WILL_EXECUTE]
NAMES += [_REGISTER, _KEY, _IN_TRANSFORM]
_FOUND = {name: _find(name) for name in NAMES}

_LEGACY_FEATURE = "is_grads_batched=True or vectorize=True"
_LEGACY_CURE = "Use torch.func.jacrev, jacfwd or vmap"


def _required(name: str, feature: str, cure: str) -> Any:
    if _FOUND[name] is None:
        raise NotImplementedError(
            f"With a TrafficLayer, {feature} needs {name.replace(':', '.')}, which torch "
            f"{torch.__version__} lacks. {cure}, or upgrade unsim-torch."
        )
    return _FOUND[name]


def legacy_level(tensors: Iterable[Tensor]) -> int | None:
    """The level at which torch's older vmap has batched one of `tensors`, or `None`."""
    is_batched = _FOUND[_IS_LEGACY_BATCH]
    for tensor in tensors if is_batched else ():
        if is_batched(tensor):
            remove = _required(_REMOVE_BATCH, _LEGACY_FEATURE, _LEGACY_CURE)
            # Removing a level that a tensor lacks adds an axis of the size given, here 0.
            levels = range(_LEGACY_LEVELS - 1, 0, -1)
            return next(level for level in levels if len(remove(tensor, level, 0, 0)))
    return None


def remove_legacy_batch(tensor: Tensor, level: int) -> Tensor:
    """Make the batch at `level` the first axis, which has size 1 if the tensor lacks that level."""
    plain: Tensor = _required(_REMOVE_BATCH, _LEGACY_FEATURE, _LEGACY_CURE)(tensor, level, 1, 0)
    return plain


def add_legacy_batch(tensor: Tensor, level: int) -> Tensor:
    batched: Tensor = _required(_ADD_BATCH, _LEGACY_FEATURE, _LEGACY_CURE)(tensor, 0, level)
    return batched


def refuse_unseen_batches(tensors: Iterable[Tensor]) -> None:
    """Refuse a batch that `legacy_level` cannot detect. It shows as a tensor without storage."""
    for tensor in () if _FOUND[_IS_LEGACY_BATCH] else tensors:
        try:
            tensor.untyped_storage()
        except RuntimeError:
            _required(_IS_LEGACY_BATCH, _LEGACY_FEATURE, _LEGACY_CURE)


def is_transformed(tensors: Iterable[Tensor]) -> bool:
    """Whether `torch.func` or the older vmap may be active. A wrong True only costs time."""
    is_active, is_batched = _FOUND[_IN_TRANSFORM], _FOUND[_IS_LEGACY_BATCH]
    return not (is_active and is_batched) or is_active() or any(map(is_batched, tensors))


def forward_mode() -> AbstractContextManager[None]:
    """Turn forward mode back on inside a `jvp`, so that an outer `jvp` sees the computation."""
    feature, cure = "forward mode over a derivative", "Use reverse mode twice, as vhp and jacrev do"
    context: AbstractContextManager[None] = _required(_FORWARD_MODE, feature, cure)(True)
    return context


def may_execute(node: Any) -> bool:
    """Whether this backward pass may execute `node`. A wrong True costs time, but no accuracy."""
    will_execute = _FOUND[_WILL_EXECUTE]
    try:
        return will_execute is None or bool(will_execute(node))
    except RuntimeError:  # Torch raises this for a leaf whose gradient was asked for.
        return True


def register_container(
    kind: type,
    name: str,
    flatten: Callable[[Any], tuple[dict[str, Any], Any]],
    unflatten: Callable[[Sequence[Any], Any], Any],
) -> None:
    """Register the class `kind` as a pytree, so `vmap`, `torch.func` and `export` can return it.

    `flatten` returns an object's parts by attribute name, and a context for `unflatten`.
    """

    def parts(thing: Any) -> tuple[list[Any], Any]:
        named, context = flatten(thing)
        return list(named.values()), context

    def keyed_parts(thing: Any) -> tuple[list[tuple[Any, Any]], Any]:
        named, context = flatten(thing)
        return [(_FOUND[_KEY](attribute), part) for attribute, part in named.items()], context

    if register := _FOUND[_REGISTER]:
        keys = keyed_parts if _FOUND[_KEY] else None
        register(kind, parts, unflatten, serialized_type_name=name, flatten_with_keys_fn=keys)
