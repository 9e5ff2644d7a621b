"""A comparison that the time limit shortens says so, and is not cached as a whole one."""

from nnsbf.bounds.runtime import watchdog
from nnsbf.pipeline import Cache, comparing, load_problem
from nnsbf.pipeline.storage.model_cache import caching_loader


def test_a_large_network_is_compared_at_fewer_points_only_while_time_is_short(monkeypatch):
    def points():
        [comparison] = comparing.compare_networks(load_problem("pendulum", load_model=caching_loader(Cache())))
        return comparison.points

    monkeypatch.setattr(comparing, "_LARGE", 0)
    with monkeypatch.context() as patch:
        patch.setattr(watchdog, "seconds_left", lambda: 0.0)
        assert points() == 256
    assert points() > 2000
