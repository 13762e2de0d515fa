"""The base class of routing rules, and the registry that the layer and the commands read."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import jax.numpy as jnp
from jax import Array

from unsim_kernels.model.choice import Choice
from unsim_kernels.model.traffic import Traffic

RULES: dict[str, type["Rule"]] = {}  # by their names on the command line

Kind = TypeVar("Kind", bound=type["Rule"])


class Setting(NamedTuple):
    """How a field of a rule is checked and offered on the command line."""

    help: str
    values: Any  # "positive", "fraction" (0 to 1), int (from 1), bool, or a tuple of choices
    unit: str = ""
    option: str = ""  # its name on the command line, if that differs from the field's name
    is_input: bool = False  # the field is the default of `forward`'s scalar input named `option`


def setting(default: Any, *about: Any, **more: Any) -> Any:
    """A field of a rule, with the arguments of its `Setting`."""
    return dataclasses.field(default=default, metadata={"setting": Setting(*about, **more)})


def interval_setting(default: float | None) -> Any:
    return setting(default, "time between route updates", "positive", "s", "route_interval")


def scale_setting(default: float | None) -> Any:
    return setting(default, "sensitivity to cost", "positive", "1/s", "logit_scale", is_input=True)


def travel_time_setting() -> Any:
    return setting("average", "what sets a link's time", ("average", "segments"))


def register(name: str) -> Callable[[Kind], Kind]:
    """Make a frozen dataclass of `Rule` known to the layer, the commands and the tests."""

    def add(rule: Kind) -> Kind:
        rule.name = name
        scalars = [about.option for about in rule.options().values() if about.is_input]
        rule.inputs = tuple(dict.fromkeys([*rule.inputs, *scalars]))
        RULES[name] = rule
        return rule

    return add


def rules_that(suit: Callable[[type["Rule"]], bool]) -> str:
    """Name the rules for which `suit` holds, for messages such as "DUO() or LogitDUO()"."""
    *others, last = (f"{rule.__name__}()" for rule in RULES.values() if suit(rule))
    return f"{', '.join(others)} or {last}" if others else last


class Rule:
    """A routing rule. Each route update calls `remember`, `link_times` and `shares` in turn.

    These three methods are JAX functions, and need no derivative written by hand.
    """

    name: ClassVar[str]
    inputs: ClassVar[tuple[str, ...]] = ("toll", "cost_factor")  # the routing inputs that it takes
    memory_rows: ClassVar[int] = 0  # values for each link that one update leaves to the next
    has_destinations: ClassVar[bool] = True
    has_routes: ClassVar[bool] = False  # trips keep to routes that are known in advance
    has_gradient: ClassVar[bool] = True  # False skips the adjoint of piecewise constant shares
    reacts: ClassVar[bool] = True  # drivers see the traffic, and avoid a link that is closed
    is_iterated: ClassVar[bool] = False  # the shares of a whole run are solved for, and then loaded
    least_claim: ClassVar[float] = 0.0  # a smaller turning fraction claims space as if it were this

    # A subclass often redeclares these two attributes as dataclass fields.
    interval: Any = math.inf
    feedback: float = 1.0

    def remember(self, traffic: Traffic, memory: Array) -> Array:
        """The memory after this update: (memory_rows, links). It starts as zeros."""
        return memory

    def settled(self, traffic: Traffic) -> Array:
        """The first memory of a run from measured traffic, assumed to have long been steady."""
        return jnp.zeros((self.memory_rows, len(traffic.free_time)), traffic.free_time.dtype)

    def link_times(self, traffic: Traffic, memory: Array) -> Array:
        """Each link's cost before its toll: (links,), s, and at least the free-flow time."""
        return traffic.free_time

    def shares(self, choice: Choice) -> Array:
        """Each outlink's share, shaped like `choice.usable`."""
        return choice.shortest()

    def for_trips(self, trip_time: Callable[[], float], dt: float) -> Self:
        """Fill in the settings left as `None`, from the network's mean trip time (s)."""
        return self

    @classmethod
    def options(cls) -> dict[str, Setting]:
        """The rule's settings, by field name."""
        found = {field.name: field.metadata["setting"] for field in _fields(cls)}
        return {name: x._replace(option=x.option or name) for name, x in found.items()}

    @classmethod
    def steady(cls) -> list[str]:
        """The inputs that `shares` finds in `Choice.inputs`."""
        scalars = [about.option for about in cls.options().values() if about.is_input]
        return [name for name in cls.inputs if name == "route_bias" or name in scalars]

    def static(self) -> Self:
        """A key for compiled code: a copy with plain values, and 1 for settings that are inputs."""
        plain: dict[str, Any] = {}
        for name, about in self.options().items():
            convert = float if isinstance(about.values, str) else about.values
            if about.is_input:
                plain[name] = 1.0
            elif not isinstance(convert, tuple):
                plain[name] = convert(getattr(self, name))
        return dataclasses.replace(self, **plain)  # type: ignore[type-var]

    def __post_init__(self) -> None:
        for field in _fields(type(self)):
            about, value = field.metadata["setting"], getattr(self, field.name)
            left_open = value is None and field.default is None
            if not left_open and (wanted := _fault(about.values, value)):
                unit = f" ({about.unit})" if about.unit else ""
                raise ValueError(
                    f"{type(self).__name__}'s {field.name}{unit} must be {wanted}, got {value!r}."
                )


def _fields(rule: Any) -> tuple[dataclasses.Field[Any], ...]:
    return dataclasses.fields(rule)


def _fault(values: Any, value: Any) -> str | None:
    """Describe what `value` must be if it is invalid, or else return `None`."""
    if values is bool:
        return None
    if isinstance(values, tuple):
        return None if value in values else " or ".join(map(repr, values))
    try:
        number = float(value)
    except (TypeError, ValueError):
        return "a number"
    if not math.isfinite(number):
        return "a finite number"
    if values is int:
        return None if number >= 1 and number.is_integer() else "a whole number from 1"
    if values == "positive":
        return None if number > 0 else "positive"
    return None if 0 <= number <= 1 else "from 0 to 1"
