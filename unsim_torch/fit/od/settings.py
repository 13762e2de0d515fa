"""Every constant of demand estimation. docs/estimation.md says how they work together."""

from dataclasses import dataclass


@dataclass
class Settings:
    """An error is an RMSE over the mean observation, and a load is a flow over its capacity."""

    # The cost of observations.
    close_enough: float = 0.03  # Below this error, a closer fit earns little.
    trust: float = 30  # Rows added to each kind, or a few could all be dismissed as noise.
    good_error: float = 0.1  # A fit is good if no more than this is left beside Poisson noise.

    # The prior.
    loosenesses: tuple[float, ...] = (1, 2, 4, 10, 50)  # Factors on the spreads of `pattern`.
    pattern: tuple[str, ...] = ("origin", "destination", "pair", "blank", "route")
    flat: float = 0.05  # A prior whose pairs differ by less than this share has no pattern.
    unshared: float = 4.0  # The weight on a pair's own factors, which soak up errors in routes.
    folds: int = 4
    clearly: float = 2.0  # A prior is clearly worse with this many times the squared error.
    harmless: float = 1.4  # The same ratio, up to which a flat prior gives way to the counts.
    loosest_to_fit: float = 4  # A closer fit of the counts justifies no looser prior than this.
    widest_draw: float = 3.0  # The largest looseness in an ensemble's draws from the prior.

    # The linear model.
    most_load: float = 0.9  # Nearer to capacity, real and simulated roads break down at random.
    overload: float = 30.0  # The weight of the squared load beyond that.
    delay: float = 0.02  # The weight of the load to the power below, a cost for needless delay.
    delay_power: int = 8
    proven_crowding: float = 0.03  # The factor on both for a real demand on its own routes.
    free_load: float = 0.6  # Up to here, an estimate under the loosest prior pays no such cost.
    longest_wait: float = 90.0  # The most delay that it takes over from a run, s a link.
    junction_rounds: int = 2  # Runs from which it takes delays and capacities at junctions.
    linear_steps: int = 100
    linear_tolerance: float = 1e-5  # A relative gain below which the linear fit has converged.
    trial_steps: int = 25  # For the fits that only compare priors.
    trial_tolerance: float = 1e-3
    same_routes: float = 0.1  # Routes are known if route choice changes free counts by less.
    same_counts: float = 0.01  # Traffic is light if queues and detours change counts by less.

    # The descent through the simulation.
    trickle: float = 1e-3  # A peak demand, as a share of the lowest capacity, that flows freely.
    levels: tuple[float, ...] = (0.4, 0.6, 0.8, 1.0)  # Starts, as shares of the free-flow level.
    slowing: float = 15  # Steps after which the learning rate falls as their inverse.
    rough_error: float = 0.15  # Below this error, steps shrink with it.
    steps: tuple[int, int] = (200, 40)  # The most where drivers choose routes, and on given ones.
    patience: tuple[int, int] = (80, 8)  # The same two cases. Route choice makes progress jagged.
    fold_steps: float = 0.2  # The share of the steps for each fit that cross-validates another.

    # Learned capacities.
    capacity_spread: float = 0.2  # The spread of a capacity's logarithm.
    most_of_triangle: float = 0.9  # The highest capacity, over free-flow speed times jam density.
    slow: float = 0.8  # A link is queued below this share of its free-flow speed.
    free: float = 0.97  # Above this share, a queue is missing altogether.
    excess_range: tuple[float, float] = (0.003, 0.2)  # Of a bottleneck's arrivals over its limit.
    bottleneck_rounds: int = 6

    # Warnings.
    bad_error: float = 0.35
    little_gain: float = 0.9  # A fit has stalled above this share of the prior's error.
    unfinished: float = 0.5  # A share of the trips.
    at_bound: float = 0.98  # A share of the upper bound.
    too_fast: float = 1.2  # Times the free-flow speed.
    much: float = 0.25  # A share of the squared error that is worth naming.
    jammed: float = 0.5  # Delay over total time.


SETTINGS = Settings()
