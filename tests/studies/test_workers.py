import pytest

import ldsq
from tests.centroid.cluster import dask_cluster
from tests.studies.support import timeless

GRID = {"n": [1, 2], "K": [2, 99]}


def test_local_workers_give_the_same_table(simulated):
    alone = ldsq.sweep(simulated, GRID, trials=4)
    assert timeless(ldsq.sweep(simulated, GRID, trials=4, jobs=2).rows) == timeless(alone.rows)


def test_a_dask_sweep_equals_the_local_one_also_when_a_worker_is_killed(simulated, from_file):
    def swept(**options):
        found = ldsq.sweep([simulated, from_file], GRID, trials=5, baselines="kmeans", **options)
        return timeless(found.rows)

    local = swept()
    with dask_cluster(workers=2) as cluster:
        assert swept(scheduler=cluster.address) == local

        def kill_midway(text):
            if text.startswith("30 of 50") and len(cluster.workers) == 2:
                cluster.kill_worker()
                # The workers are sent the data, so they never open the file.
                from_file.with_name("data.csv").unlink()

        assert swept(scheduler=cluster.address, on_progress=kill_midway) == local
        assert len(cluster.workers) == 1


def test_a_file_may_not_name_a_scheduler_of_its_own(simulated):
    simulated.write_text(simulated.read_text().replace("restarts = 2", 'scheduler = "x"'))
    with pytest.raises(ldsq.LdsqError, match="give the sweep --scheduler"):
        ldsq.sweep(simulated)
