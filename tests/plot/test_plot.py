import io
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import problems
import unsim_torch as ut
from unsim_torch import plot
from unsim_torch.plot import _layout

Figure = pytest.importorskip("matplotlib.figure").Figure


@pytest.fixture
def ax():
    return Figure().add_subplot()


@pytest.fixture(scope="module")
def merge():
    """Link 1 queues from 450 s, when both origins' traffic has reached the merge."""
    layer = ut.TrafficLayer(problems.merge())
    return layer(demand=layer.default("demand").requires_grad_())


def network(places, links):
    s = ut.Scenario(duration=100, dt=5)
    for name, xy in places.items():
        s.add_node(name, *xy)
    for number, (tail, head) in enumerate(links):
        s.add_link(number, tail, head, length=1000)
    return s


def street():
    places = {"a": (0, 0), "b": (100, 0), "c": (100, 80)}
    return network(places, [("a", "b"), ("b", "a"), ("b", "c")])


def test_map_gives_each_link_its_value_and_two_way_links_their_own_side(ax):
    assert plot.network_map(street(), torch.tensor([3.0, 1, 2], requires_grad=True), ax=ax) is ax
    lines = ax.collections[0]
    drawn = dict(zip(lines.get_array().tolist(), lines.get_segments(), strict=True))
    assert drawn[3][:, 0].tolist() == [0, 100] and drawn[1][:, 0].tolist() == [100, 0]
    assert drawn[3][0, 1] == -drawn[1][0, 1] < 0
    assert drawn[2].tolist() == [[100, 0], [100, 80]]
    assert list(drawn) == [1, 2, 3]  # the largest on top


@pytest.mark.parametrize(
    ("values", "limits"),
    [
        ([-4, 1, 2], (-4, 4)),
        ([[-1e-9], [1], [2]], (0, 2)),
        ([np.nan, np.inf, 2], (0, 2)),
        ([0, 0, 0], (0, 1)),
        ([np.nan] * 3, (0, 1)),
    ],
)
def test_colours_diverge_from_zero_only_for_signed_values(ax, values, limits):
    assert plot.network_map(street(), values, ax=ax).collections[0].get_clim() == limits


def test_one_spike_does_not_wash_out_a_large_map(ax):
    s = network({i: (i, i % 2) for i in range(201)}, [(i, i + 1) for i in range(200)])
    lines = plot.network_map(s, [1.0] * 199 + [1000.0], ax=ax).collections[0]
    assert lines.get_clim() == (0, 1) and lines.colorbar.extend == "max"


@pytest.mark.parametrize("count", [30, 1100])
def test_without_coordinates_a_ring_is_drawn_round(count):
    ring = [(i, (i + 1) % count) for i in range(count)]
    xy, made_up = _layout.positions(network(dict.fromkeys(range(count), ()), ring))
    radius = np.hypot(*(xy - xy.mean(0)).T)
    assert made_up and radius.std() < 0.1 * radius.mean()


def test_unconnected_parts_do_not_overlap():
    xy, _ = _layout.positions(network(dict.fromkeys("abcd", ()), ["ab", "cd"]))
    apart = np.linalg.norm(xy[:, None] - xy, axis=-1)
    assert apart[:2, 2:].min() > apart[0, 1] > 0.5


def test_a_node_without_coordinates_goes_between_its_neighbours():
    places = {"a": (5000, 7000), "b": (), "c": (5100, 7200)}
    xy, made_up = _layout.positions(network(places, ["ab", "bc"]))
    assert not made_up and xy[1] == pytest.approx([5050, 7100])


def test_degrees_of_longitude_shrink_with_latitude():
    xy, _ = _layout.positions(network({"a": (10, 59.9), "b": (10.2, 60.1)}, ["ab"]))
    assert xy[1] - xy[0] == pytest.approx([0.1, 0.2])


def test_time_space_shows_the_analytic_densities_and_trips(merge, ax):
    plot.time_space(merge, ["1", "3"], departures=[100, 500, 1990], ax=ax)
    mesh = ax.collections[0]
    corners = mesh.get_coordinates()

    def density(seconds, km):
        row = np.searchsorted(corners[:, 0, 1], km) - 1
        return 0.2 * mesh.get_array()[row, np.searchsorted(corners[0, :, 0], seconds / 60) - 1]

    assert density(202, 0.5) == pytest.approx(0.45 / 20, rel=1e-3)
    assert density(902, 0.95) == pytest.approx(0.2 - 0.4 / 5, rel=1e-3)
    assert density(902, 1.5) == pytest.approx(0.8 / 20, rel=1e-3)
    free, queued, late = (line.get_xydata() * (60, 1000) for line in ax.lines)
    assert free[:, 0] == pytest.approx(100 + free[:, 1] / 20, abs=0.01)
    assert queued[-1] == pytest.approx([450 + 45 / 0.4 + 50, 2000], abs=0.01)
    assert np.isinf(late[-1, 0])


def test_time_space_spaces_trajectories_by_vehicles(merge, ax):
    starts = [
        line.get_xdata()[0] * 60 for line in plot.time_space(merge, 0, departures=2, ax=ax).lines
    ]
    assert starts == pytest.approx([250, 750], abs=0.01)


def test_time_space_leaves_out_a_name_that_would_overprint_another(ax):
    links = [("1", "a", "b"), ("2", "b", "c", {"length": 10}), ("3", "c", "d")]
    with pytest.warns(ut.TrafficWarning, match="shorter than one step"):
        layer = ut.TrafficLayer(problems.build(200, links, [("a", "d", 0, 50, 0.2)]))
    plot.time_space(layer(), ["1", "2", "3"], ax=ax)
    assert [label.get_text() for label in ax.child_axes[0].get_yticklabels()] == ["a", "b", "d"]


def test_the_shaded_area_between_cumulative_curves_is_the_delay(merge, ax):
    plot.cumulative_curves(merge, "1", ax=ax)
    assert [line.get_ydata()[-1] for line in ax.lines] == pytest.approx([450, 450])
    t, n = ax.collections[0].get_paths()[0].vertices.T
    area = abs(t @ np.roll(n, 1) - n @ np.roll(t, 1)) / 2 * 60
    assert area == pytest.approx(merge.link_delay()[0].item(), rel=1e-3)


def test_plots_of_a_run_that_starts_from_traffic(ax):
    layer = ut.TrafficLayer(problems.merge())
    out = layer(state=layer.state_from([[0.15, 0.02, 0], [0, 0, 0]]))[0]
    plot.cumulative_curves(out, "1", ax=ax)
    assert [line.get_ydata()[0] for line in ax.lines] == pytest.approx([150, 0])
    t, n = ax.collections[0].get_paths()[0].vertices.T
    area = abs(t @ np.roll(n, 1) - n @ np.roll(t, 1)) / 2 * 60
    assert area == pytest.approx(out.link_delay()[0].item(), rel=1e-3)
    ax.clear()
    plot.time_space(out, ["1", "3"], departures=3, ax=ax)
    assert min(line.get_xdata()[0] for line in ax.lines) > 1


def test_diagrams_are_in_vehicles_per_km_and_per_hour(merge, ax):
    plot.fundamental_diagram(merge.diagram, 2, density=[0.02, np.nan], flow=[0.4, 1], ax=ax)
    assert ax.lines[0].get_xydata() == pytest.approx(np.array([[0, 0], [40, 2880], [200, 0]]))
    assert ax.collections[0].get_offsets().tolist() == [[20, 1440]]
    ax.clear()
    plot.macroscopic_diagram(merge, [100, 300], links=["1"], ax=ax)
    assert ax.lines[0].get_xydata()[0] == pytest.approx([22.5, 1620], rel=1e-4)


def test_geh_is_of_hourly_flows_and_its_band_is_where_it_equals_five(ax):
    # In veh/h the second pair is 600 and 750, a GEH of 5.8. As counts it would pass.
    # The third is empty, and is no match.
    plot.observed_vs_fitted([100, 100, 0, np.nan], [110, 125, 0, 5], interval=600, ax=ax)
    plot.observed_vs_fitted([300], [300], interval=600, label="_held out", ax=ax)
    texts = [text.get_text().strip() for text in ax.get_legend().get_texts()]
    assert texts == ["GEH < 5 for 50%", "_held out: GEH < 5 for 100%"]
    (band,) = (c for c in ax.collections if c.get_gid() == "guide")
    x, y = band.get_paths()[0].vertices.T
    assert np.sqrt(2 * (x - y)[x > 0] ** 2 / (x + y)[x > 0]) == pytest.approx(5)
    assert ax.get_xlim() == ax.get_ylim() == (0, 1800 * 1.05)


def test_other_values_get_an_rmse(ax):
    plot.observed_vs_fitted([[10, 20], [10, 20]], torch.tensor([13.0, 17]), unit="m/s", ax=ax)
    assert ax.get_legend().get_texts()[0].get_text() == "RMSE 3 m/s"


@pytest.mark.parametrize(("last", "scale"), [(0.1, "log"), (4.0, "linear"), (-1.0, "linear")])
def test_convergence_picks_its_axis(ax, last, scale):
    plot.convergence({"Adam": [torch.tensor(5.0, requires_grad=True), last]}, ax=ax)
    assert ax.lines[0].get_xydata().tolist() == [[0, 5], [1, last]] and ax.get_yscale() == scale


def test_convergence_marks_the_kept_step(ax):
    plot.convergence([9, 2, np.nan, 2, 4], x=[0, 10, 20, 30, 40], kept=True, ax=ax)
    assert ax.collections[0].get_offsets().tolist() == [[10, 2]]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["Kept at 10"]


def test_animation_has_a_frame_for_each_interval(merge, ax, tmp_path):
    from PIL import Image

    plot.animation(merge, interval=800, ax=ax).save(tmp_path / "a.gif", writer="pillow", dpi=30)
    with Image.open(tmp_path / "a.gif") as image:
        assert image.n_frames == 3
    assert ax.get_title() == "0:26:40"
    assert ax.collections[0].get_array().max() == pytest.approx(0, abs=1e-5)


def test_names_are_not_formulas(ax):
    name = r"$\oops{$" + "\udce9"
    s = network({"a": (), "b": ()}, [])
    s.add_link(name, "a", "b", length=1)
    plot.network_map(s, [1], label=name, names=True, ax=ax)
    ax.figure.savefig(io.BytesIO(), dpi=30)
    assert r"\$\oops{\$" + "\ufffd" in [text.get_text() for text in ax.texts]


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda r, ax: plot.network_map(r.scenario, np.ones((3, 2)), ax=ax), r"shape \(3,\)"),
        (lambda r, ax: plot.network_map(r.scenario, [1, 2, 3], limits=(1, 1), ax=ax), "limits"),
        (lambda r, ax: plot.network_map(ut.Scenario(10), ax=ax), "no links"),
        (lambda r, ax: plot.animation(r, [1, 2, 3], ax=ax), "frames"),
        (lambda r, ax: plot.time_space(r, ["1", "2"], ax=ax), "'2' does not start"),
        (lambda r, ax: plot.time_space(r, [], ax=ax), "path of some length"),
        (lambda r, ax: plot.cumulative_curves(r, "9", ax=ax), "Unknown link"),
        (lambda r, ax: plot.fundamental_diagram(r.diagram, 3, ax=ax), "position 3"),
        (lambda r, ax: plot.fundamental_diagram(flow=[1], ax=ax), "both density and flow"),
        (lambda r, ax: plot.observed_vs_fitted([1, 2], [1, 2, 3], ax=ax), "match in shape"),
        (lambda r, ax: plot.observed_vs_fitted([np.nan], [1], ax=ax), "No pair"),
        (lambda r, ax: plot.observed_vs_fitted([1], [1], interval=0, ax=ax), "positive"),
        (lambda r, ax: plot.convergence([1, 2], x=[1], ax=ax), "history and x"),
    ],
)
def test_bad_input_is_explained(merge, ax, draw, message):
    with pytest.raises(ValueError, match=message):
        draw(merge, ax)


def test_a_batch_is_refused(ax):
    layer = ut.TrafficLayer(problems.merge())
    with pytest.raises(ValueError, match=r"not a batch of \(2,\)"):
        plot.cumulative_curves(layer(demand=layer.default("demand").expand(2, -1, -1)), 0, ax=ax)


def test_without_matplotlib_the_error_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"'):
        plot.convergence([1, 2])


@pytest.mark.slow
def test_the_readme_picture_shows_delay_and_a_signed_gradient():
    script = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "pictures.py"))
    delay, gradient = (ax.collections[0].get_array() for ax in script["overview"](4).axes[:2])
    assert delay.max() > 1 and gradient.min() < 0 < gradient.max()
