"""Single junctions, against the results of traffic engineering that are exact."""

import math

import pytest
import torch

import unsim_torch as ut
from unsim_torch import Phase

SATURATION, SPEED, LENGTH = 0.5, 10.0, 400.0
FREE = LENGTH / SPEED


def crossroads(lanes=1, duration=3600, dt=1):
    """Links "w" and "s" come in, and "e" and "n" go out."""
    s = ut.Scenario(duration, dt)
    for node in "WSENC":
        s.add_node(node)
    for name, ends in {"w": "WC", "s": "SC", "e": "CE", "n": "CN"}.items():
        road = SPEED, SATURATION * lanes, 0.15 * lanes
        s.add_link(name, *ends, LENGTH, *road, lanes=lanes)
    return s


def two_phases(s, first, second, **options):
    """Each green loses 2 s and gains 2 s of its yellow, so a cycle loses 8 s."""
    phases = [Phase(first, ["w"]), Phase(3, yellow=["w"]), Phase(1)]
    s.add_signal("C", [*phases, Phase(second, ["s"]), Phase(3, yellow=["s"]), Phase(1)], **options)
    return s


def layer_of(s, routing=None, **options):
    return ut.TrafficLayer(s, routing or ut.GivenRoutes(), **options).double()


def uniform_delay(cycle, green, flow):
    return (cycle - green) ** 2 / (2 * cycle * (1 - flow / SATURATION))


def signalled(flow=0.125, other=0.25, **options):
    s = two_phases(crossroads(**options), 30, 52)
    s.add_demand("W", "E", 0, 3600, flow)
    s.add_demand("S", "N", 0, 3600, other)
    return s


@pytest.mark.parametrize("routing", [ut.GivenRoutes(), ut.DUO(), ut.FixedTurns()], ids=repr)
def test_the_uniform_delay_of_one_signal(routing):
    """Both queues clear on a step, so the curves are exact."""
    delay = layer_of(signalled(), routing)().lane_group_delay([900, 1800])[:2, 0]
    expected = [900 * q * uniform_delay(90, green, q) for green, q in ((30, 0.125), (52, 0.25))]
    assert delay.tolist() == pytest.approx(expected, rel=1e-9)


def test_a_step_of_whole_cycles_gives_the_green_share():
    with pytest.warns(ut.TrafficWarning, match="shorter than one step"):
        out = layer_of(signalled(0.4, 0.4, dt=90))()
    assert out.cum_out[:2].diff()[:, -1].tolist() == pytest.approx([15, 26], rel=1e-12)


def test_the_gradient_by_the_split_is_that_of_the_uniform_delay():
    layer = layer_of(signalled())
    move = torch.tensor([1.0, 0, 0, -1, 0, 0], dtype=torch.float64)
    for shift in (0.0, 1.37):  # with the edges of the greens on steps, and between them
        durations = (layer.default("phase_duration") + shift * move).requires_grad_()
        layer(phase_duration=durations).lane_group_delay([900, 1800]).sum().backward()
        rates = [q / (1 - q / SATURATION) for q in (0.125, 0.25)]
        expected = 10 * (rates[1] * (38 + shift) - rates[0] * (60 - shift))
        assert float(durations.grad @ move) == pytest.approx(expected, abs=10 * sum(rates) / 2)


def test_websters_split_is_the_one_that_carries_the_most():
    """Greens in the ratio of the flows saturate both roads together, here at 82 / 90 of a lane."""
    flows = torch.tensor([[1.0], [3.0]], dtype=torch.float64) / 4 * SATURATION * 82 / 90
    layer, greens = layer_of(signalled()), torch.arange(16.5, 25, dtype=torch.float64)
    durations = layer.default("phase_duration").repeat(len(greens), 1)
    durations[:, 0], durations[:, 3] = greens, 82 - greens
    served = layer(route_demand=flows, phase_duration=durations).lane_group_counts([2700, 3600])
    expected = torch.stack([greens.clamp(max=20.5), (82 - greens).clamp(max=61.5)], 1) * 5
    torch.testing.assert_close(served[:, :2, 0], expected, rtol=1e-9, atol=0)
    assert greens[served[:, :2, 0].sum(1).argmax()] == 82 / 4


def test_descent_finds_the_offset_of_a_green_wave():
    s = ut.Scenario(1800, 1)
    for node in range(4):
        s.add_node(node)
    for k, length in enumerate((400, 270, 400)):
        s.add_link(k, k, k + 1, length, SPEED, SATURATION, 0.15)
    s.add_lane_group(1, crossing_time=2)
    for k in (0, 1):
        s.add_signal(k, [Phase(40, [k]), Phase(3, yellow=[k]), Phase(47)], offset=10)
    s.add_demand(0, 3, 0, 1800, 0.2)
    layer, offset = layer_of(s), torch.tensor(55.0, dtype=torch.float64, requires_grad=True)

    def delay(offset):
        offsets = torch.stack([offset.new_tensor(10), offset])
        return layer(signal_offset=offsets).lane_group_delay([450, 1350])[1, 0]

    for step in range(40):
        (slope,) = torch.autograd.grad(delay(offset), offset)
        offset = offset - 6 * 0.85**step * slope.sign()
    assert offset.item() == pytest.approx(10 + 27 + 2, abs=0.02)
    assert delay(offset.round()).item() < 1e-8
    # A green that comes 5 s late holds the platoon up for as long, until the gap behind it.
    assert delay(offset.round() + 5).item() > 10 * 18 * 4


@pytest.mark.parametrize("major", [0.0, 0.1, 0.35])
def test_the_capacity_of_a_minor_road_is_sieglochs(major):
    s = crossroads()
    s.set_movement("s", "n", yields_to=["w"], critical_gap=6.5, follow_up=4.0)
    s.add_demand("W", "E", 0, 3600, major)
    s.add_demand("S", "N", 0, 3600, 0.3)
    layer, expected = layer_of(s, record_turns=True), math.exp(-major * (6.5 - 4.0 / 2)) / 4.0
    demand = layer.default("route_demand").requires_grad_()
    out, span = layer(route_demand=demand), [1800, 3600]
    flows = out.lane_group_counts(span)[:2, 0] / 1800
    assert flows.tolist() == pytest.approx([major, expected], rel=1e-9)
    assert out.lane_group_capacity(span)[:2, 0].tolist() == pytest.approx([0.5, expected], rel=1e-5)
    row = [turn[1:] for turn in layer.turns].index(("s", "n"))
    assert out.turn_capacity(span)[row].item() == pytest.approx(expected, rel=1e-9)
    flows[1].backward()
    assert demand.grad[0].item() == pytest.approx(-4.5 * expected, rel=1e-9)


def test_a_permitted_turn_has_gaps_in_its_green_and_its_sneakers():
    s = crossroads()
    s.set_movement("s", "n", yields_to=["w"], critical_gap=4.5, follow_up=2.5)
    phases = [Phase(40, permitted=["s"]), Phase(3, yellow=["s"]), Phase(47)]
    s.add_signal("C", phases, sneakers=1.5)
    s.add_demand("W", "E", 0, 3600, 0.2)
    s.add_demand("S", "N", 0, 3600, 0.3)
    served = layer_of(s, record_turns=True)().lane_group_counts([1800, 2700])[1].item()
    assert served / 10 == pytest.approx(1.5 + 37 * math.exp(-0.2 * 3.25) / 2.5, rel=1e-9)


def test_turns_that_share_lanes_share_their_time_and_keep_to_their_own():
    def flow(left):
        s = crossroads(lanes=2)
        s.set_movement("w", "n", lanes=1, saturation_flow=0.25)
        s.add_demand("W", "E", 0, 3600, 1 - left)
        s.add_demand("W", "N", 0, 3600, left)
        return layer_of(s)().lane_group_counts([1800, 3600])[0].item() / 1800

    assert flow(0.1) == pytest.approx(2 / (0.9 / 0.5 + 0.1 / 0.25), rel=1e-9)
    assert flow(0.5) == pytest.approx(0.25 / 0.5, rel=1e-9)


def with_left_lane(groups=True):
    s = crossroads(lanes=2)
    if groups:
        s.add_lane_group("w", ["n"], lanes=1)
        s.add_lane_group("w", lanes=1)
    s.add_signal("C", [Phase(70, [("w", "e")]), Phase(20, [("w", "n")])], start_loss=0)
    s.add_demand("W", "E", 0, 3600, 0.25)
    s.add_demand("W", "N", 0, 3600, 0.0625)
    return s


@pytest.mark.parametrize("routing", [ut.GivenRoutes(), ut.DUO(), ut.FixedTurns()], ids=repr)
def test_a_red_left_turn_does_not_stop_the_through_traffic(routing):
    layer = layer_of(with_left_lane(), routing)
    out = layer()
    assert [group[:2] for group in layer.lane_groups[:2]] == [("w", ("n",)), ("w", ("e",))]
    expected = [900 * q * uniform_delay(90, green, q) for green, q in ((20, 0.0625), (70, 0.25))]
    assert out.lane_group_delay([900, 1800])[:2, 0].tolist() == pytest.approx(expected, rel=1e-9)
    assert out.link_counts([900, 1800], "w").item() == pytest.approx(900 * 0.3125, rel=1e-12)
    assert out.link_delay()[0].item() == pytest.approx(out.lane_group_delay()[:2].sum().item())


def test_one_queue_whose_turns_never_have_green_together_does_not_lock():
    served = layer_of(with_left_lane(groups=False))().lane_group_counts([1800, 2700])[0].item()
    # A turn at red has a tenth of the mean green, which is the share of the other turn.
    rates = [1 / (green + (1 - green) / (0.1 * green)) for green in (0.8, 0.2)]
    assert served / 10 == pytest.approx(70 * rates[0] + 20 * rates[1], rel=1e-9)


def test_a_lone_driver_waits_for_the_green_of_the_own_turn():
    layer = layer_of(with_left_lane())
    offset = torch.tensor([0.25], dtype=torch.float64, requires_grad=True)
    out = layer(route_demand=0 * layer.default("route_demand"), signal_offset=offset)
    # They reach the stop line at 50 and at 75 s.
    through, left = (out.path_travel_time(["w", last], [10, 35]) - 2 * FREE for last in "en")
    assert through.tolist() == pytest.approx([0, 15.25], abs=1e-9)
    assert left.tolist() == pytest.approx([20.25, 0], abs=1e-9)
    assert torch.autograd.grad(left[0], offset)[0].item() == pytest.approx(1)
    assert out.od_travel_time("W", "N", 10).item() == pytest.approx(2 * FREE + 20.25)
    assert out.fastest_path("W", "N", 10) == ["w", "n"]
    assert out.trajectory(["w", "n"], 10, points=1).time.tolist() == pytest.approx(
        [10, 70.25, 110.25]
    )


@pytest.mark.parametrize(("detour", "taken"), [(19, "around"), (21, "direct")])
def test_routes_count_the_mean_wait_at_red_and_the_crossing(detour, taken):
    s = ut.Scenario(600, 1)
    for node in "OCD":
        s.add_node(node)
    s.add_link("direct", "O", "C", 400, SPEED)
    s.add_link("around", "O", "C", 400 + SPEED * (detour + 3), SPEED)
    s.add_link("out", "C", "D", 400, SPEED)
    s.add_lane_group("direct", crossing_time=3)
    s.add_signal("C", [Phase(30, ["direct"]), Phase(60)], start_loss=0)
    s.add_demand("O", "D", 0, 300, 0.1)
    out = layer_of(s, ut.FreeFlowRoutes())()
    assert out.link_costs("direct").item() == pytest.approx(40 + 3 + 60**2 / 180)
    assert out.link_counts(links=taken).item() == pytest.approx(30)


@pytest.mark.parametrize(("share", "waiting"), [(0.02, 2), (0.125, 0)])
def test_two_vehicles_of_a_rare_turn_can_wait_within_the_junction(share, waiting):
    s = crossroads()
    s.add_lane_group("w", crossing_time=1)
    s.add_demand("S", "N", 0, 3600, 0.4)
    s.add_demand("W", "N", 600, 3600, 0.3 * share)
    s.add_demand("W", "E", 600, 3600, 0.3 * (1 - share))
    layer, shut = layer_of(s), torch.tensor([[1.0], [1], [1], [0]], dtype=torch.float64)
    through, stored = layer(outflow_capacity=shut).cum_in[2:, -1].tolist()
    assert stored == pytest.approx(0.15 * LENGTH + waiting, abs=0.3 * share)
    assert through == pytest.approx((stored - 0.15 * LENGTH) * (1 - share) / share, abs=1e-9)
    assert layer(inflow_capacity=shut).link_counts(links="n").item() == 0
