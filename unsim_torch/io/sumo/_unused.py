"""The options and attributes that change SUMO's traffic and not ours, for the warning.

The lists name what is used or harmless, so a setting that a later SUMO adds is reported.
"""

import re

from unsim_torch.io._omissions import Omissions
from unsim_torch.io._parse.xml import Element
from unsim_torch.io.sumo._config import Config

_QUIET_SECTIONS = {"output", "report", "gui_only", "emissions", "communication", "persons"}
_QUIET_OPTIONS = re.compile(
    r"net-file|route-files|additional-files|begin|end|scale|scale-suffix|junction-taz|tls\.all-off"
    r"|weights\.(minor|turnaround|reversal)-penalty|no-internal-links|ignore-route-errors|mesosim"
    r"|route-steps|routing-algorithm|astar\..*|.*threads|thread-rngs|seed|random|num-clients"
    r"|.*(output|dump|log|warnings|precision|validation).*|save-.*|write-.*|verbose|language|[vtXHQS]"
    r"|human-readable-time|gui-.*|start|quit-on-end|delay|window-.*|tls\.actuated\.show-detectors"
    r"|(pedestrian|persontrip|person-device|railsignal|railway|overhead-wire|emissions)[.-].*"
    r"|device\.(emissions|fcd|ssm|bt\w+|tripinfo|vehroute|battery)\..*|phemlight-.*"
    # A rerouting device's settings matter only if some option hands the device out.
    r"|device\.(re)?routing\.(adaptation-.*|pre-period)"
)
_OPTION_DEFAULTS = {"step-length": 1, "weights.random-factor": 1, "time-to-teleport": 300}
_UNSET = re.compile(r"|false|0*\.?0*|-1(\.0*)?")

_QUIET_IN_TYPE = {
    *("id", "refId", "vClass", "length", "minGap", "tau", "maxSpeed", "desiredMaxSpeed"),
    *("speedFactor", "probability", "scale", "color", "guiShape", "imgFile", "osgFile", "width"),
    *("height", "mass", "emissionClass", "personCapacity", "containerCapacity", "parkingBadges"),
    *("boardingDuration", "loadingDuration", "boardingFactor"),  # reported with the stops
}
_TYPE_DEFAULTS = {"carFollowModel": "Krauss", "laneChangeModel": "LC2013", "speedDev": 0}
_TYPE_DEFAULTS |= {"accel": 2.6, "decel": 4.5, "sigma": 0.5}
_QUIET_IN_TRIP = {
    *("id", "type", "route", "from", "to", "via", "fromTaz", "toTaz", "fromJunction", "toJunction"),
    *("viaJunctions", "depart", "begin", "end", "number", "period", "vehsPerHour", "perHour"),
    *("probability", "line", "speedFactor", "color", "personNumber", "containerNumber", "arrival"),
    *("routeLength", "departLane", "departSpeed", "departPosLat", "arrivalLane", "arrivalPosLat"),
    *("parkingBadges", "departEdge", "arrivalEdge"),
}
_TRIP_DEFAULTS = {
    "departPos": ("base", 0),
    "arrivalPos": ("max", -1),
    "arrivalSpeed": ("current",),
    "insertionChecks": ("all",),
    "reroute": ("false", 0),
}
_ACTIVE_PARAMETER = re.compile(
    r"(has|device)\.(rerouting|taxi|glosa|bluelight|toc|driverstate|stationfinder|friction)\..*"
    r"|(junctionModel|carFollowModel|laneChangeModel)\..*"
)


def note_options(config: Config, omissions: Omissions) -> None:
    for name in config.options:
        text = config.text(name)
        quiet = config.sections[name] in _QUIET_SECTIONS or _QUIET_OPTIONS.fullmatch(name)
        unset = _UNSET.fullmatch(text.lower()) and not (name.startswith("max-") and _is(text, 0))
        if not (quiet or unset or _is(text, _OPTION_DEFAULTS.get(name))):
            omissions.add_all("options", [name])


def note_type(kind: Element, omissions: Omissions) -> None:
    for name, text in kind.attributes.items():
        if name not in _QUIET_IN_TYPE and not _is(text, _TYPE_DEFAULTS.get(name)):
            omissions.add_all("attributes of vehicle types", [name])
    _note_parameters(kind, omissions)


def note_trip(trip: Element, omissions: Omissions) -> None:
    for name, text in trip.attributes.items():
        if name in ("departEdge", "arrivalEdge"):
            used = text.strip().isdecimal()
        else:
            used = name in _QUIET_IN_TRIP or any(_is(text, x) for x in _TRIP_DEFAULTS.get(name, ()))
        if not used:
            omissions.add_all("attributes of vehicles", [name])
    _note_parameters(trip, omissions)


def _note_parameters(element: Element, omissions: Omissions) -> None:
    for parameter in element.all("param"):
        if _ACTIVE_PARAMETER.fullmatch(parameter.get("key")) and parameter.get("value") != "false":
            omissions.add_all("parameters", [parameter.get("key")])


def _is(text: str, value: object) -> bool:
    try:
        return float(text) == value
    except ValueError:
        return text == value
