"""Junctions on random networks: against the reference, and against finite differences."""

import numpy as np
import pytest
import torch

import unsim_torch as ut
from reference.differences import gradients, one_sided
from reference.networks import CONTROLLED, draw, short_links_expected, simulate_slowly
from reference.rules import EVERY_RULE

pytestmark = [short_links_expected, pytest.mark.filterwarnings("ignore:The gradient grew")]


@pytest.mark.parametrize(
    ("rule", "composition"), [*((rule, "fifo") for rule in EVERY_RULE), ("logit", "mixed")]
)
def test_every_rule_agrees_with_the_reference(rule, composition):
    for seed in range(4):
        layer, inputs = draw(seed, EVERY_RULE[rule], composition, CONTROLLED, record_turns=True)
        out, slow = layer(**inputs), simulate_slowly(layer, inputs, composition)
        assert len(layer.lane_groups) > len(layer.scenario.links)
        for name, expected in slow.curves().items():
            expected = slow.junctions.by_link(expected) if name.startswith("cum") else expected
            np.testing.assert_allclose(getattr(out, name), expected, 0, 1e-9, err_msg=name)
        turns = [turn[1:] for turn in layer.turns if turn.inlink]
        passed = [[slow.junctions.passed[turn, step] for step in range(60)] for turn in turns]
        np.testing.assert_allclose(out.turning_counts(5, turns), passed, 0, 1e-9)
        if layer.routing.has_destinations:
            left = slow.junctions.by_link(slow.unfinished_by_destination())
            np.testing.assert_allclose(
                np.concatenate(out.unfinished_by_destination()), left, 0, 1e-9
            )


def test_costs_are_means_over_the_lanes_and_shares_add_up():
    layer, inputs = draw(0, EVERY_RULE["smooth"], family=CONTROLLED, record_turns=True)
    out, slow = layer(**inputs), simulate_slowly(layer, inputs)
    share = slow.junctions.share
    costs = np.array([[cost[name] * share[name] for cost, _ in slow.updates] for name in share])
    np.testing.assert_allclose(out.link_costs(), slow.junctions.by_link(costs), rtol=1e-9)
    rows = torch.tensor(np.unique([str(x[:2]) for x in layer.turns], return_inverse=True)[1])
    shares = out.route_shares()
    totals = torch.zeros_like(shares).index_add(0, rows, shares)[rows.unique()]
    assert (totals.round() - totals).abs().max() < 1e-12
    assert set(totals.round().unique().tolist()) <= {0, 1}
    assert totals.mean() > 0.8


@pytest.mark.parametrize("rule", ["given", "smooth"])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_gradients_agree_with_differences(rule, seed):
    layer, inputs = draw(seed, EVERY_RULE[rule], family=CONTROLLED, load=0.15, closures=False)
    found, rng = gradients(layer, inputs), np.random.default_rng(seed)
    demand = "route_demand" if rule == "given" else "demand"
    for name in ("phase_duration", "signal_offset", "crossing_time", "capacity", demand):
        direction = torch.from_numpy(rng.normal(size=inputs[name].shape)) * inputs[name].abs()
        slope = float((found[name] * direction).sum())
        central = sum(one_sided(layer, inputs, name, direction, h) for h in (2e-7, -2e-7)) / 2
        assert slope != 0, name
        assert slope == pytest.approx(central, rel=1e-5), name


def test_a_batch_of_plans_gives_what_each_does_alone():
    layer, inputs = draw(0, ut.GivenRoutes(), family=CONTROLLED)
    durations = inputs.pop("phase_duration") * torch.tensor([[1.0], [0.8], [1.3]])
    offsets = inputs.pop("signal_offset") + torch.tensor([[0.0], [11.0], [-40.0]])
    together = layer(**inputs, phase_duration=durations, signal_offset=offsets)
    for k in range(3):
        alone = layer(**inputs, phase_duration=durations[k], signal_offset=offsets[k])
        torch.testing.assert_close(together[k].cum_out, alone.cum_out, rtol=0, atol=1e-10)
        torch.testing.assert_close(together[k].lane_group_delay(), alone.lane_group_delay())
        torch.testing.assert_close(together[k].green_share(), alone.green_share())
    assert (together.cum_out[0] - together.cum_out[1]).abs().max() > 1
