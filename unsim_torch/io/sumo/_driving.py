"""Speeds, saturation flows and gaps that approximate SUMO's car-following model.

The constants are fitted to single junctions, which `benchmarks/sumo_junctions.py` runs.
"""

from unsim_torch.io.sumo.vehicles import Vehicle

END_GAIN = 2.0  # s of each yellow that drivers use as green
GAIN_WITHOUT_YELLOW = 1.5  # s. Drivers who cannot stop in time also pass a sudden red.
SNEAKERS = 0.5  # Vehicles a lane and cycle that make a permitted turn without a gap.
STOP_HEADWAY = 6.3  # s between vehicles that each come to a halt

_PLATOON_SPEED = 0.94  # Slow drivers cut the mean speed to this share at about 400 veh/h a lane.
_LEAST_SPEED = 0.7  # The cruising speed is at least this share of the desired speed.
_SPACINGS = 1.65  # The saturation headway is tau + _REACTION + _SPACINGS * spacing / speed.
_REACTION = 0.04  # s
_FASTEST_DISCHARGE = 18.0  # m/s. Above this speed the saturation flow rises no further.
_TIGHT_TURN = 8.0  # m/s. A slower turn is so short that only half of the speed deficit counts.
_LOOKING_SPEED = 6.4  # m/s. A driver on a minor road slows to this, to be able to stop.
_HALT = 2.5  # s at a stop sign
_START_LOSS = 1.15  # Start-up lost time, over the time that one vehicle loses in accelerating.
# Siegloch's minimum gap (s), to cross a stream and to join one, when moving and after a stop.
_CROSSING, _CROSSING_HALTED = 5.2, 3.6
_JOINING, _JOINING_HALTED, _JOINING_PER_SPEED = 4.2, 6.5, 0.25


def cruising_speed(vehicle: Vehicle, limit: float) -> float:
    """The mean speed on an open road, m/s. SUMO's dawdling takes off sigma * accel / 2."""
    desired = vehicle.speed(limit)
    speed = _PLATOON_SPEED * (desired - vehicle.sigma * vehicle.accel / 2)
    return max(speed, _LEAST_SPEED * desired)


def saturation_flow(vehicle: Vehicle, limit: float, turn_limit: float | None = None) -> float:
    """The saturation flow of one lane, veh/s. `turn_limit` is the speed limit in the turn."""
    speed = min(vehicle.speed(limit), _FASTEST_DISCHARGE)
    if turn_limit is not None:
        turning = vehicle.speed(turn_limit)
        speed = min(speed, max(turning, (turning + _TIGHT_TURN) / 2))
    return 1 / (vehicle.tau + _REACTION + _SPACINGS * vehicle.spacing / speed)


def yielding_flow(vehicle: Vehicle, limit: float, turn_limit: float) -> float:
    """The saturation flow of drivers who slow down to yield, without opposing traffic, veh/s."""
    return saturation_flow(vehicle, limit, min(turn_limit, _TIGHT_TURN))


def start_loss(vehicle: Vehicle, limit: float) -> float:
    """The start-up lost time of a green, s."""
    return _START_LOSS * min(vehicle.speed(limit), _FASTEST_DISCHARGE) / (2 * vehicle.accel)


def least_gap(vehicle: Vehicle, halts: bool, joined_speed: float | None = None) -> float:
    """The minimum gap (s) to cross a stream, or to join one with the limit `joined_speed`."""
    sluggish = Vehicle().accel / vehicle.accel
    if joined_speed is None:
        return float((_CROSSING_HALTED if halts else _CROSSING) * sluggish**0.5)
    gap = (_JOINING_HALTED if halts else _JOINING) + _JOINING_PER_SPEED * joined_speed
    return float(gap * sluggish**0.25)


def slowing_time(
    vehicle: Vehicle, limits: tuple[float, float, float], looks: bool, halts: bool
) -> float:
    """The time lost in slowing for a turn, s. `limits` are those before, in and after the turn."""
    before, within, after = (cruising_speed(vehicle, limit) for limit in limits)
    least = 0.0 if halts else min(within, _LOOKING_SPEED) if looks else within
    braking = max(before - least, 0) ** 2 / (2 * before * vehicle.decel)
    return braking + max(after - least, 0) ** 2 / (2 * after * vehicle.accel) + _HALT * halts
