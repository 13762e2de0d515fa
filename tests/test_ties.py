"""A link at capacity sits on a tie, and both sides of it must give the same traffic.

Unoptimised, the compiled loops round one expression in different ways, as another CPU might.
"""

import numpy as np
import pytest

from reference.networks import draw, short_links_expected

pytestmark = short_links_expected


@pytest.mark.parametrize("seed", [947, 973, 976, 1095, 1118])
def test_a_tie_that_rounds_both_ways_loses_nobody(seed):
    layer, inputs = draw(seed)
    out = layer(**inputs)
    trips = inputs["demand"].numpy() @ np.diff(layer.scenario.demand_times)
    under_way = out.origin_queue[:, -1].sum() + (out.cum_in - out.cum_out)[:, -1].sum()
    assert float(out.arrived[:, -1].sum() + under_way) == pytest.approx(trips.sum(), abs=1e-9)
