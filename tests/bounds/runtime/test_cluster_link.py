"""A slow download and a scheduler that goes away, on a cluster inside this process."""

import asyncio
import functools

import dask
import pytest
from distributed import Client, LocalCluster

from nnsbf.bounds import Execution
from nnsbf.models.errors import ClusterError


@pytest.fixture(autouse=True)
def impatient():
    with dask.config.set({"distributed.comm.timeouts.connect": "1s"}):
        yield


def test_a_slow_result_arrives_and_a_lost_scheduler_is_named(tmp_path):
    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    options = {"n_workers": 1, "processes": False, "protocol": "tcp", "local_directory": str(tmp_path)}
    with (
        LocalCluster(**local, **options) as cluster,
        Client(cluster.scheduler_address, set_as_default=False) as client,
    ):
        honest, downloads = cluster.scheduler.handlers["gather"], []

        async def slow(keys):
            downloads.append(keys)
            assert len(downloads) == 1
            await asyncio.sleep(1.2)
            return await honest(keys=keys)

        cluster.scheduler.handlers["gather"] = slow
        execution, job = Execution(client=client).within(60), functools.partial(abs, -3)
        assert list(execution.spread([job])) == [3]
        with execution.pool() as pool:
            never = client.submit(job, workers=["none"], pure=False)
            cluster.sync(cluster.scheduler.close)
            with pytest.raises(ClusterError, match="cluster was lost"):
                pool.result(never)
        with pytest.raises(ClusterError, match="cluster was lost"):
            list(execution.spread([job]))
