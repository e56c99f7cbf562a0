import operator
import os
import threading

import dask.array as da
import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster, get_task_stream
from threadpoolctl import threadpool_info

import plam
from plam import simulate
from plam.design import Design, build_design
from plam.families import FAMILIES
from plam.resampling import runner
from plam.runtime import regimes


def design_of(X):
    y = np.arange(X.shape[0], dtype=float)
    return build_design(
        y, X, k=6, family=FAMILIES["gaussian"], weights=None, offset=None, missing="raise", environment={}
    )


def run(job, design, n_jobs, parts=range(6)):
    return runner.repeat(job, design, parts, n_jobs=n_jobs, progress=False, description="Testing")


def where(design, part):
    return os.getpid(), threading.get_ident()


def everything(results, **options):
    return [
        results.cross_validate(3, **options).predictions.to_frame(),
        results.stability(subsamples=3, **options),
        results.split_test(splits=3, **options),
    ]


@pytest.fixture(scope="module")
def results():
    # Over a megabyte, so that joblib maps it into its workers rather than copying it.
    data = simulate.example4(n=100, p=1400, sigma=0.2).data

    def halve(x):
        return x / 2

    return plam.fit("y ~ halve(X9) + s(.)", data)


@pytest.fixture
def small():
    return design_of(np.random.default_rng(0).normal(size=(20, 5)))


def test_worker_processes_change_no_digit(results):
    for ours, serial in zip(everything(results, n_jobs=2), everything(results, n_jobs=1), strict=True):
        pd.testing.assert_frame_equal(ours, serial, check_exact=True)


def test_a_dask_cluster_does_the_work_and_changes_no_digit(results):
    expected = everything(results, n_jobs=1)
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=False,
        protocol="tcp",  # so that the data are serialised, although the workers share this process
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    )
    with cluster, Client(cluster), joblib.parallel_config(backend="dask"), get_task_stream() as stream:
        spread = everything(results)
    assert len(stream.data) >= 3
    for ours, serial in zip(spread, expected, strict=True):
        pd.testing.assert_frame_equal(ours, serial, check_exact=True)


def test_the_design_is_pickled_once(results, monkeypatch):
    pickled = []

    def count(design, protocol):
        pickled.append(protocol)
        return object.__reduce_ex__(design, protocol)

    monkeypatch.setattr(Design, "__reduce_ex__", count, raising=False)
    results.cross_validate(6, n_jobs=2)
    assert len(pickled) == 1


def test_short_work_stays_in_the_calling_thread(small):
    assert set(run(where, small, None)) == {where(small, 0)}


def test_long_work_is_handed_over_in_order(small, monkeypatch):
    monkeypatch.setattr(runner, "_START_SECONDS", -1)
    monkeypatch.setattr(regimes, "COPIED_VALUES", 0)
    monkeypatch.setattr(runner, "worker_count", lambda n_jobs: 2)
    outcomes = run(lambda design, part: (part, threading.get_ident()), small, None)
    assert [part for part, _ in outcomes] == list(range(6))
    assert [thread == threading.get_ident() for _, thread in outcomes] == [True] + [False] * 5


def test_large_and_dask_matrices_never_leave_the_process(small, lazy_dask, monkeypatch):
    lazy = design_of(da.from_array(np.random.default_rng(0).normal(size=(20, 6)), chunks=(20, 2)))
    assert {process for process, _ in run(where, lazy, 2)} == {os.getpid()}
    monkeypatch.setattr(regimes, "COPIED_VALUES", 99)
    assert {process for process, _ in run(where, small, 2)} == {os.getpid()}


def test_a_dask_array_gives_the_results_of_the_array(lazy_dask):
    X = np.random.default_rng(1).normal(size=(60, 12))
    y = X[:, 3] + np.random.default_rng(2).normal(size=60) / 2
    lazy = plam.fit(y, da.from_array(X, chunks=(60, 6))).cross_validate(3, n_jobs=2)
    assert lazy.mse == pytest.approx(plam.fit(y, X).cross_validate(3).mse)


def test_each_job_has_one_blas_thread(small):
    def threads(design, part):
        return max(
            (info["num_threads"] for info in threadpool_info() if info["user_api"] == "blas"), default=1
        )

    with joblib.parallel_config(backend="threading"):
        assert run(threads, small, 2) == [1] * 6


def test_ctrl_c_leaves_the_remaining_parts_undone(small):
    started = []

    def interrupted(design, part):
        started.append(part)
        raise KeyboardInterrupt

    with joblib.parallel_config(backend="threading"), pytest.raises(KeyboardInterrupt):
        run(interrupted, small, 2, range(1000))
    assert len(started) < 100


def test_one_bar_counts_the_folds(results, capsys):
    results.cross_validate(2, n_jobs=1, progress=True)
    shown = capsys.readouterr().err
    assert "Cross-validating" in shown and "2/2" in shown and "Screening" not in shown


def test_a_backend_without_generators_changes_no_digit(small):
    with joblib.parallel_config(backend="multiprocessing", n_jobs=2):
        assert run(operator.is_, small, None, range(2)) == [False, False]


def test_a_function_that_cannot_be_pickled_stays_on_threads():
    lock = threading.Lock()

    def square(x):
        with lock:
            return x**2

    results = plam.fit("y ~ square(X3) + s(X1)", simulate.example4(n=60, p=6).data, criterion="ebic")
    assert results.cross_validate(3, n_jobs=2).mse == results.cross_validate(3, n_jobs=1).mse
