import pytest

from unsim_torch._core.timestep import count_steps, pick_step


@pytest.mark.parametrize(
    ("duration", "times", "dt"),
    [
        (3600, [50, 100], 30),
        (3600, [10, 50, 50], 10),
        (3600, [60] * 200 + [0.3, 0.5, 1], 30),
        (3600, [60] * 5 + [0.0] * 50, 30),
        (3600, [2.5] * 10, 2),
        (100, [500], 5),
        (3600, [], 30),
    ],
)
def test_the_step_suits_most_links(duration, times, dt):
    assert pick_step(duration, times) == dt


def test_steps_fill_the_duration():
    dt = pick_step(1000, [50])
    assert dt <= 30
    assert count_steps(1000, dt) * dt == pytest.approx(1000)
    assert count_steps(12000, 33.333333) == 360
