"""Every constant of demand estimation. docs/estimation.md says how they work together."""

from dataclasses import dataclass


@dataclass
class Settings:
    """An error is the RMSE over the mean observation, and a load is flow over capacity."""

    # The cost of observations.
    # An error e costs log(1 + (e / close_enough)²), so a fit gains little below this error.
    close_enough: float = 0.03
    # This is added to each kind's row count, or the prior would outweigh few rows.
    trust: float = 30
    good_error: float = 0.1  # A fit is good if its error beyond Poisson noise is at most this.

    # The prior. A spread is the standard deviation of the logarithm of a factor on demand.
    loosenesses: tuple[float, ...] = (1, 2, 4, 10, 50)  # Factors on the spreads of `pattern`.
    pattern: tuple[str, ...] = ("origin", "destination", "pair", "blank", "route")
    flat: float = 0.05  # A prior is flat if its pairs' coefficient of variation is at most this.
    unshared: float = 4.0  # The prior precision of a pair's own factors, which absorb route errors.
    folds: int = 4
    clearly: float = 2.0  # A prior is clearly worse with this many times the squared error.
    harmless: float = 1.4  # The same ratio, up to which a flat prior takes the largest looseness.
    loosest_to_fit: float = 4  # The largest looseness that a closer fit to the counts can justify.
    widest_draw: float = 3.0  # The largest looseness in an ensemble's draws from the prior.

    # The linear model.
    most_load: float = 0.9  # Above this load, real and simulated roads break down at random.
    overload: float = 30.0  # The weight of the penalty (load - most_load)² above that load.
    delay: float = 0.02  # The weight of the cost load ** delay_power, which stands for delay.
    delay_power: int = 8
    # The factor on both weights for a non-flat prior on given routes.
    proven_crowding: float = 0.03
    free_load: float = 0.6  # Under the loosest prior, the delay cost is constant up to this load.
    # The longest delay on a lane group that is taken from a simulation, s.
    longest_wait: float = 90.0
    # The number of simulations that update junction delays and capacities.
    junction_rounds: int = 2
    linear_steps: int = 100
    linear_tolerance: float = 1e-5  # A relative gain below which the linear fit has converged.
    trial_steps: int = 25  # For the fits that only compare priors.
    trial_tolerance: float = 1e-3
    # Routes count as known if route choice changes free-flow counts by less.
    same_routes: float = 0.1
    same_counts: float = 0.01  # Traffic is light if queues and detours change counts by less.

    # The descent through the simulation.
    # Peak demand of this share of the lowest capacity is sure to flow freely.
    trickle: float = 1e-3
    # The demand levels to try as starts, as shares of the level that fits the counts in free flow.
    levels: tuple[float, ...] = (0.4, 0.6, 0.8, 1.0)
    slowing: float = 15  # The learning rate falls as 1 / sqrt(1 + (step / slowing)²).
    rough_error: float = 0.15  # Below this error, the learning rate shrinks with the error.
    steps: tuple[int, int] = (200, 40)  # The most steps with route choice, and on given routes.
    # The patience in the same two cases. Route choice makes the loss fall unevenly.
    patience: tuple[int, int] = (80, 8)
    fold_steps: float = 0.2  # Each cross-validation fit takes this share of the steps.

    # Learned capacities.
    capacity_spread: float = 0.2  # The prior scale of the logarithm of a capacity.
    # Capacity is at most this times free-flow speed times jam density.
    most_of_triangle: float = 0.9
    slow: float = 0.8  # A link is queued below this share of its free-flow speed.
    free: float = 0.97  # Above this share, a simulated link has no queue at all.
    # The range of a bottleneck's initial relative excess of arrivals over its outflow capacity.
    excess_range: tuple[float, float] = (0.003, 0.2)
    bottleneck_rounds: int = 6

    # Warnings.
    bad_error: float = 0.35  # A larger error beyond Poisson noise always gives a warning.
    little_gain: float = 0.9  # A fit has stalled above this share of the prior's error.
    unfinished: float = 0.5  # A warning is given if more than this share of trips is unfinished.
    at_bound: float = 0.98  # A pair is at its upper bound above this share of the bound.
    too_fast: float = 1.2  # A measured speed is suspect above this multiple of the free-flow speed.
    much: float = 0.25  # A cause is named if it has more than this share of the squared error.
    jammed: float = 0.5  # The network is jammed if delay exceeds this share of total travel time.


SETTINGS = Settings()
