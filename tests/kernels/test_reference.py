"""The kernels against the plain simulator in `reference`, on random networks."""

import numpy as np
import pytest

import unsim_torch as ut
from reference.networks import (
    CITY,
    LOGIT,
    draw,
    for_seeds,
    short_links_expected,
    simulate_slowly,
    with_concave_diagrams,
    with_cost_factors,
    with_spillback,
)
from reference.nodes import incremental_node_model
from reference.rules import EVERY_RULE, VARIANTS

pytestmark = short_links_expected

ROUTINGS = {name: x for name, x in (EVERY_RULE | VARIANTS).items() if x.has_destinations}
BANNED = CITY._replace(bans=(0,))
BIG_HUBS = CITY._replace(tails=CITY.tails + (2,) * 24, heads=CITY.heads + (10,) * 24)


def assert_agrees(layer, inputs, composition="fifo"):
    out, slow = layer(**inputs), simulate_slowly(layer, inputs, composition)
    for name, expected in slow.curves().items():
        np.testing.assert_allclose(getattr(out, name), expected, rtol=0, atol=1e-9, err_msg=name)
    if composition != "cumulative" and not slow.fixed:
        left = np.concatenate(out.unfinished_by_destination())
        np.testing.assert_allclose(left, slow.unfinished_by_destination(), rtol=0, atol=1e-9)
    return out, slow


@pytest.mark.parametrize("composition", ["fifo", "mixed", "cumulative"])
@pytest.mark.parametrize("routing", ROUTINGS)
@for_seeds(10)
def test_every_routing_and_composition(routing, composition, seed):
    assert_agrees(*draw(seed, ROUTINGS[routing], composition), composition)


@for_seeds(25)
def test_fixed_turns(seed):
    assert_agrees(*draw(seed, ut.FixedTurns()))


@for_seeds(10)
def test_concave_diagrams(seed):
    layer, inputs = draw(seed)
    assert_agrees(layer, with_concave_diagrams(inputs, seed))


@pytest.mark.parametrize("routing", ["smooth", "logit-segments"])
@pytest.mark.parametrize("seed", range(4))
def test_spillback(routing, seed):
    layer, inputs = draw(seed, ROUTINGS[routing], load=1.2)
    _, slow = assert_agrees(layer, with_spillback(inputs, seed))
    curves, storage = slow.curves(), [link.storage for link in slow.links.values()]
    assert ((curves["cum_in"] - curves["cum_out"]).max(1) - storage).max() > 1


@pytest.mark.parametrize("routing", ["smooth", "logit-segments", "duo"])
@for_seeds(2)
def test_link_costs_and_route_shares(routing, seed):
    layer, inputs = draw(seed, ROUTINGS[routing])
    out, slow = assert_agrees(layer, with_cost_factors(inputs, seed))
    assert out.route_times.tolist() == [0, 45, 85, 130, 170, 210, 255, 295]
    costs = [list(cost.values()) for cost, _ in slow.updates]
    np.testing.assert_allclose(out.link_costs().T, costs, rtol=1e-9)
    expected = [
        [
            [shares[d][inlink or ("queue", node)].get(outlink, 0) for _, shares in slow.updates]
            for d in slow.destinations
        ]
        for node, inlink, outlink in layer.turns
    ]
    np.testing.assert_allclose(out.route_shares(), expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("routing", "composition", "family"),
    [(LOGIT, "fifo", BIG_HUBS), (LOGIT, "mixed", BANNED), (ut.FixedTurns(), "fifo", BANNED)],
)
@for_seeds(2)
def test_nodes_in_several_classes_with_turn_counts(routing, composition, family, seed):
    layer, inputs = draw(seed, routing, composition, family, record_turns=True)
    assert len(layer._plan.network.classes) > 1
    out, slow = assert_agrees(layer, inputs, composition)
    counts = out.turning_counts(layer.scenario.duration)[:, 0]
    expected = [slow.turned[tuple(turn)] for turn in layer.turns]
    np.testing.assert_allclose(counts, expected, rtol=0, atol=1e-9)


def test_the_random_networks_reach_every_regime():
    """Agreement would mean little if they all stayed in free flow, or all jammed at once."""
    finished, full, short = [], 0, 0
    for seed in range(10):
        layer, inputs = draw(seed)
        slow = simulate_slowly(layer, inputs)
        curves = slow.curves()
        wanted = curves["departed"] + curves["origin_queue"]
        finished.append(curves["arrived"][:, -1].sum() / wanted[:, -1].sum())
        most = (curves["cum_in"] - curves["cum_out"]).max(1)
        full += sum(most > [0.99 * link.storage for link in slow.links.values()])
        short += sum(link.free_time == slow.dt for link in slow.links.values())
    assert min(finished) < 0.4 and max(finished) > 0.8
    assert full >= 10 and short >= 10


def test_the_reference_node_model_on_a_case_worked_by_hand():
    """Outlink 0 fills at level 2 and stops inlinks 0 and 1. Inlink 2 then fills outlink 1."""
    flows = incremental_node_model([9, 9, 9], [4, 7], [[1, 0], [0.5, 0.5], [0, 1]], [1, 2, 1])
    assert flows == pytest.approx([2, 4, 5])
