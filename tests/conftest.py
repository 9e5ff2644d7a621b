import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def reference():
    """The folder of other projects' models and files, which are not ours to ship."""
    folder = os.environ.get("NNSBF_REFERENCE_DATA")
    if not folder:
        pytest.skip("NNSBF_REFERENCE_DATA is not set")
    return Path(folder).resolve()


@pytest.fixture(autouse=True)
def private_cache(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("NNSBF_CACHE_DIR", str(tmp_path_factory.mktemp("cache")))


@pytest.fixture
def here(tmp_path, monkeypatch):
    """An empty working folder."""
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def few_points(monkeypatch):
    """Comparisons with a network's runtime and with an environment, at a tenth of their usual size."""
    from nnsbf.pipeline import comparing
    from nnsbf.pipeline.environment import comparison

    monkeypatch.setattr(comparing, "_SPREAD", 128)
    monkeypatch.setattr(comparing, "_VISITED", 32)
    monkeypatch.setattr(comparing, "_STEPS", 12)
    for name, size in {"_POINTS": 32, "_RESETS": 4, "_EDGES": 16, "_PROBES": 2, "_LONGEST": 12, "_IN_LAW": 300}.items():
        monkeypatch.setattr(comparison, name, size)


@pytest.fixture
def refinements(monkeypatch):
    """A function after which the time of each search ends with so many refinements, however fast the machine is."""
    from nnsbf.synthesis.auto.scheduler import Scheduler

    choose = Scheduler.next

    def allow(count):
        def counted(self, available):
            self.done = getattr(self, "done", 0) + 1
            engine = choose(self, available)
            return engine if self.done <= count else None

        monkeypatch.setattr(Scheduler, "next", counted)

    return allow


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    """A real scheduler with two worker processes, on loopback."""
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    folder = str(tmp_path_factory.mktemp("dask"))
    options["env"] = {"NNSBF_CACHE_DIR": str(tmp_path_factory.mktemp("workers-cache"))}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, local_directory=folder, **options) as cluster,
        Client(cluster, set_as_default=False) as connected,
    ):
        yield connected
