"""Vehicle types, and the fundamental diagram that they give a lane."""

import math
import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from unsim_torch._core.errors import unknown
from unsim_torch.io._omissions import Omissions
from unsim_torch.io._parse.xml import Element

DEFAULT_TYPE = "DEFAULT_VEHTYPE"
_TAU_FF = 1.13  # SUMO's --meso-tauff: the net headway of free traffic, as a factor on tau

# SUMO's default length (m) and top speed (km/h) for the classes of road vehicles.
_CAR = (5.0, 200)
_DEFAULTS = {
    **dict.fromkeys(("passenger", "private", "taxi", "hov", "evehicle", "vip", "ignoring"), _CAR),
    **dict.fromkeys(("authority", "army", "custom1", "custom2"), _CAR),
    **{"emergency": (6.5, 200), "delivery": (6.5, 200), "truck": (7.1, 130)},
    **{"trailer": (16.5, 130), "bus": (12.0, 100), "coach": (14.0, 100)},
    **{"motorcycle": (2.2, 200), "moped": (2.1, 60)},
}
# Default acceleration and deceleration (m/s²) of the classes that differ from a car.
_RATES = {"truck": (1.3, 4.0), "trailer": (1.1, 4.0), "bus": (1.2, 4.0), "coach": (2.0, 4.0)}
_RATES |= {"motorcycle": (6.0, 10.0), "moped": (1.1, 7.0)}
ROAD_CLASSES = frozenset(_DEFAULTS)
_OLD_CLASSES = {"public_transport": "bus", "transport": "truck"}
_BUILT_IN = {"DEFAULT_BIKETYPE": "bicycle", "DEFAULT_RAILTYPE": "rail", "DEFAULT_TAXITYPE": "taxi"}
_DISTRIBUTION = re.compile(r"\w+\(([^,)]*).*")
_UNDEFINED = Element("vType", {})


class Vehicle(NamedTuple):
    """A vehicle's parameters. `spacing` is length plus minGap (m), and `tau` the time gap (s).

    `capacity_scale` is the user's factor on the capacity that SUMO's model gives such vehicles.
    `accel` and `decel` are in m/s², and `sigma` is the driver's imperfection.
    """

    spacing: float = 7.5
    tau: float = 1.0
    max_speed: float = 200 / 3.6
    speed_factor: float = 1.0
    capacity_scale: float = 1.0
    accel: float = 2.6
    decel: float = 4.5
    sigma: float = 0.5

    def speed(self, limit: float) -> float:
        return min(limit * self.speed_factor, self.max_speed)

    def lane_capacity(self, limit: float) -> float:
        """The capacity of one lane in SUMO's queue model, veh/s."""
        return self.capacity_scale / (_TAU_FF * self.tau + self.spacing / self.speed(limit))


def class_name(name: str) -> str:
    """The current name of a vClass, which may be given by a deprecated one."""
    return _OLD_CLASSES.get(name, name.removeprefix("public_"))


class Fleet:
    """The vehicle types of a scenario."""

    def __init__(self) -> None:
        self._types: dict[str, Element] = {
            name: Element("vType", {"vClass": kind})
            for name, kind in {DEFAULT_TYPE: "passenger", **_BUILT_IN}.items()
        }
        self._mixes: dict[str, dict[str, float]] = {}

    def add(self, element: Element) -> None:
        """Add a vType or a vTypeDistribution."""
        if element.tag == "vType":
            self._define(element)
            return
        stated = [
            element.with_text("probabilities", text).number("probabilities")
            for text in element.get("probabilities").split()
        ]
        names = element.get("vTypes").split()
        weights = stated[: len(names)]
        weights += [self.definition(n).number("probability", 1.0) for n in names[len(stated) :]]
        for member in element.all("vType"):
            if "id" in member:
                self._define(member)
            names.append(member.get("id") or member.text("refId"))
            usual = self.definition(names[-1]).number("probability", 1.0)
            weights.append(member.number("probability", usual))
        if not sum(weights):
            raise element.error("the distribution has no type with a probability. Add one.")
        mix: dict[str, float] = defaultdict(float)
        for name, weight in zip(names, weights, strict=True):
            for kind, share in self.members(name).items():
                mix[kind] += share * weight / sum(weights)
        self._mixes[element.text("id")] = {kind: share for kind, share in mix.items() if share}

    def members(self, name: str) -> dict[str, float]:
        """The share of each type in a distribution. A type is its own only member."""
        return self._mixes.get(name, {name: 1.0})

    def definition(self, name: str) -> Element:
        """A type with all that it inherits. One that no file defines has no attributes."""
        return self._types.get(name, _UNDEFINED)

    def vehicle_class(self, name: str) -> str:
        return class_name(self.definition(name).get("vClass", "passenger"))

    def drives(self, name: str) -> bool:
        """Are any vehicles of this type or distribution road vehicles?"""
        return any(self.vehicle_class(kind) in ROAD_CLASSES for kind in self.members(name))

    def scale(self, name: str) -> float:
        """SUMO's factor on the number of vehicles. For a distribution, that is the mean."""
        members = self.members(name).items()
        mean = sum(share * self.definition(kind).number("scale", 1.0) for kind, share in members)
        return round(mean, 12)

    def mean(self, volumes: Mapping[str, float], omissions: Omissions) -> Vehicle:
        """The mean road vehicle of a demand, given the trips of each type."""
        vehicles, weights = [], []
        for name, volume in (volumes or {DEFAULT_TYPE: 1.0}).items():
            for kind, share in self.members(name).items():
                if kind not in self._types:
                    omissions.add("types that no file defines, taken as cars", kind)
                if self.vehicle_class(kind) in ROAD_CLASSES:
                    vehicles.append(self.vehicle(kind))
                    weights.append(share * (volume if any(volumes.values()) else 1.0))
        if not vehicles:
            return Vehicle()
        return Vehicle(*np.average(vehicles, axis=0, weights=weights).tolist())

    def vehicle(self, name: str) -> Vehicle:
        usual, kind = Vehicle(), self.definition(name)
        factor = _DISTRIBUTION.sub(r"\1", kind.get("speedFactor", "1").strip())
        speed_factor = kind.with_text("speedFactor", factor).number("speedFactor", positive=True)
        length, top_speed = _DEFAULTS.get(self.vehicle_class(name), _CAR)
        desired = kind.number("desiredMaxSpeed", math.inf, positive=True)
        accel, decel = _RATES.get(self.vehicle_class(name), (usual.accel, usual.decel))
        return Vehicle(
            kind.number("length", length, positive=True) + kind.number("minGap", 2.5),
            kind.number("tau", usual.tau, positive=True),
            min(kind.number("maxSpeed", top_speed / 3.6, positive=True), desired * speed_factor),
            speed_factor,
            accel=kind.number("accel", accel, positive=True),
            decel=kind.number("decel", decel, positive=True),
            sigma=kind.number("sigma", usual.sigma),
        )

    def _define(self, element: Element) -> None:
        parent = element.get("refId")
        if parent and parent not in self._types:
            raise element.error(unknown("vType", parent, self._types, "Define it first."))
        attributes = self.definition(parent).attributes | element.attributes
        if parent:  # the defaults are those of the parent's class, even if the class changes
            length, top_speed = _DEFAULTS.get(self.vehicle_class(parent), _CAR)
            attributes = {"length": repr(length), "maxSpeed": repr(top_speed / 3.6)} | attributes
        for child in element.children:
            if child.tag.startswith("carFollowing-"):
                attributes |= {"carFollowModel": child.tag.partition("-")[2]} | child.attributes
        children = self.definition(parent).children + element.children
        self._types[element.text("id")] = replace(element, attributes=attributes, children=children)
