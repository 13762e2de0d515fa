"""What SUMO's car-following model makes of a lane and of a junction.

The constants are fitted to single junctions, which `benchmarks/sumo_junctions.py` runs.
"""

from unsim_torch.io.sumo.vehicles import Vehicle

END_GAIN = 2.0  # s of a yellow
GAIN_WITHOUT_YELLOW = 1.5  # s. Those who cannot stop in time pass a sudden red too.
SNEAKERS = 0.5  # vehicles a cycle
STOP_HEADWAY = 6.3  # s between vehicles that each come to a halt

_PLATOON_SPEED = 0.94  # nobody overtakes the slower drivers, at about 400 veh/h a lane
_LEAST_SPEED = 0.7  # of the desired one
_SPACINGS = 1.65  # that a queue's headway spans at the desired speed, on top of tau
_REACTION = 0.04  # s
_FASTEST_DISCHARGE = 18.0  # m/s, beyond which a queue leaves no faster
_TIGHT_TURN = 8.0  # m/s. A slower turn is so short that only half of the difference counts.
_LOOKING_SPEED = 6.4  # m/s, from which a driver on a minor road could still stop
_HALT = 2.5  # s at a stop sign
_START_LOSS = 1.15  # times the time that one vehicle loses in getting up to speed
# Siegloch's least gap (s), to cross a stream and to join one. A halted driver needs others.
_CROSSING, _CROSSING_HALTED = 5.2, 3.6
_JOINING, _JOINING_HALTED, _JOINING_PER_SPEED = 4.2, 6.5, 0.25


def cruising_speed(vehicle: Vehicle, limit: float) -> float:
    """The mean on an open road, m/s. A driver dawdles by half of sigma times accel."""
    desired = vehicle.speed(limit)
    speed = _PLATOON_SPEED * (desired - vehicle.sigma * vehicle.accel / 2)
    return max(speed, _LEAST_SPEED * desired)


def saturation_flow(vehicle: Vehicle, limit: float, turn_limit: float | None = None) -> float:
    """Out of a queue on one lane, and through a turn with its own speed limit, veh/s."""
    speed = min(vehicle.speed(limit), _FASTEST_DISCHARGE)
    if turn_limit is not None:
        turning = vehicle.speed(turn_limit)
        speed = min(speed, max(turning, (turning + _TIGHT_TURN) / 2))
    return 1 / (vehicle.tau + _REACTION + _SPACINGS * vehicle.spacing / speed)


def yielding_flow(vehicle: Vehicle, limit: float, turn_limit: float) -> float:
    """The same for drivers who slow down to look, when nobody comes."""
    return saturation_flow(vehicle, limit, min(turn_limit, _TIGHT_TURN))


def start_loss(vehicle: Vehicle, limit: float) -> float:
    """At the start of a green, s."""
    return _START_LOSS * min(vehicle.speed(limit), _FASTEST_DISCHARGE) / (2 * vehicle.accel)


def least_gap(vehicle: Vehicle, halts: bool, joined_speed: float | None = None) -> float:
    """To cross a stream, or to join one that has this speed limit, s."""
    sluggish = Vehicle().accel / vehicle.accel
    if joined_speed is None:
        return float((_CROSSING_HALTED if halts else _CROSSING) * sluggish**0.5)
    gap = (_JOINING_HALTED if halts else _JOINING) + _JOINING_PER_SPEED * joined_speed
    return float(gap * sluggish**0.25)


def slowing_time(
    vehicle: Vehicle, limits: tuple[float, float, float], looks: bool, halts: bool
) -> float:
    """Lost in braking for a turn and speeding up again, s. `limits` are before, in and after it."""
    before, within, after = (cruising_speed(vehicle, limit) for limit in limits)
    least = 0.0 if halts else min(within, _LOOKING_SPEED) if looks else within
    braking = max(before - least, 0) ** 2 / (2 * before * vehicle.decel)
    return braking + max(after - least, 0) ** 2 / (2 * after * vehicle.accel) + _HALT * halts
