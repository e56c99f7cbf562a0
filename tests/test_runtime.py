"""Threads, progress bars and compilation."""

import itertools
import os
import subprocess
import sys
import threading
from types import SimpleNamespace

import joblib
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import plam
from plam import PlamError
from plam.penalised.solver import solve
from plam.posterior.sweep import run_sweeps
from plam.runtime import jit, linalg, progress, threads, vectorised
from plam.runtime.ahead import signature
from plam.runtime.threads import blas_limit, ordered_map, worker_count


@pytest.mark.parametrize(
    ("n_jobs", "count"), [(None, 8), (-1, 8), (-2, 7), (-20, 1), (3, 3), (np.int8(9), 9)]
)
def test_n_jobs_counts_as_in_joblib(n_jobs, count, monkeypatch):
    monkeypatch.setattr(joblib, "cpu_count", lambda: 8)
    assert worker_count(n_jobs) == count


@pytest.mark.parametrize("n_jobs", [0, 1.5, "2", True])
def test_n_jobs_that_is_no_count_is_refused(n_jobs):
    with pytest.raises(PlamError, match="n_jobs"):
        worker_count(n_jobs)


def test_results_keep_their_order_when_a_later_item_ends_first():
    second_done = threading.Event()

    def work(item):
        assert item != 0 or second_done.wait(30)
        second_done.set()
        return item

    assert list(ordered_map(work, range(50), 2)) == list(range(50))


@pytest.mark.parametrize("workers", [1, 2])
def test_an_interrupt_leaves_the_remaining_work_undone(workers):
    started = []

    def work(item):
        started.append(item)
        if item == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        list(ordered_map(work, range(10_000), workers))
    assert len(started) < 20


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if "openblas" in library["internal_api"]}


@pytest.fixture
def three_blas_threads():
    with threadpool_limits(3, "blas"):
        if blas_threads() != {3}:
            pytest.skip("needs a threaded OpenBLAS")
        yield


def test_blas_limits_that_overlap_restore_the_first_setting(three_blas_threads):
    first, second = blas_limit(1), blas_limit(2)
    first.__enter__()
    second.__enter__()
    assert min(blas_threads()) == 1
    first.__exit__(None, None, None)
    assert min(blas_threads()) == 2
    second.__exit__(None, None, None)
    assert blas_threads() == {3}


def test_a_blas_limit_never_adds_threads_and_ends_with_an_error(three_blas_threads):
    with blas_limit(8):
        assert blas_threads() == {3}
    with pytest.raises(ZeroDivisionError), blas_limit(1):
        raise ZeroDivisionError
    assert blas_threads() == {3}


@pytest.mark.parametrize(
    ("show", "terminal", "seconds_a_step", "shown"),
    [
        (True, False, 0, True),
        (False, True, 1, False),
        (None, True, 1, True),
        (None, True, 0, False),
        (None, False, 1, False),
    ],
)
def test_a_bar_appears_on_request_or_for_long_work_in_a_terminal(
    show, terminal, seconds_a_step, shown, monkeypatch, capsys
):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setattr(
        progress, "time", SimpleNamespace(monotonic=itertools.count(0, seconds_a_step).__next__)
    )
    assert list(progress.track("abcde", total=5, description="Sifting", show=show)) == list("abcde")
    output = capsys.readouterr()
    assert ("Sifting" in output.err, output.out) == (shown, "")


SCRIPT = """
import math
from plam.runtime.jit import kernel

@kernel
def ratio(a, b):
    return a / b

@kernel
def is_undefined(a, b):
    return math.isnan(ratio(a, b))

print(ratio(1.0, 0.0), is_undefined(0.0, 0.0))
"""
CHAIN = """
import gc
import numpy as np
from plam.runtime.jit import kernel, subkernel

@subkernel
def ones(n):
    return np.ones(n)

@subkernel
def total(n):
    return ones(n).sum()

@kernel
def ratio(a, b):
    return total(a) / total(b)

@kernel
def is_counted(n):
    return total(n) == len(ones(n))

print(ratio(3, 0), is_counted(4) and gc.isenabled())
"""


def run_kernels(folder, **variables):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    done = subprocess.run(
        [sys.executable, folder / "loops.py"], capture_output=True, text=True, env=environment | variables
    )
    assert done.stdout == "inf True\n", done.stderr
    return done.stderr


def test_compilation_is_announced_once_and_then_cached(tmp_path):
    (tmp_path / "loops.py").write_text(SCRIPT)
    assert run_kernels(tmp_path).count("plam is compiling") == 1
    assert run_kernels(tmp_path) == ""


def test_a_chain_of_subkernels_runs_in_each_caller_and_leaves_garbage_collection_as_it_was(tmp_path):
    (tmp_path / "loops.py").write_text(CHAIN)
    assert "compiling" in run_kernels(tmp_path)
    assert run_kernels(tmp_path) == ""


AHEAD = """
import sys
import numpy as np
from plam._typing import Floats2D
from plam.runtime.ahead import compile_ahead
from plam.runtime.jit import kernel

@kernel
def first(values: Floats2D, row: int) -> float:
    return values[row, 0]

@kernel
def second(value: float) -> float:
    return value

def main(is_broken):
    sys.executable += "-missing" * is_broken
    compile_ahead(first, second, n_jobs=2)
    print(first(np.eye(2), 0), len(first.stats.cache_hits))
"""


@pytest.mark.parametrize("is_broken", [False, True])
def test_a_second_process_compiles_ahead_and_its_failure_costs_only_time(tmp_path, is_broken):
    (tmp_path / "loops.py").write_text(AHEAD)
    command = [sys.executable, "-c", f"import loops; loops.main({is_broken})"]
    assert subprocess.check_output(command, cwd=tmp_path, text=True).split() == ["1.0", str(1 - is_broken)]


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "multinomial"])
def test_fits_call_the_kernels_that_are_compiled_ahead_as_they_are_annotated(family):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 5))
    y = np.digitize(X[:, 0] + rng.normal(size=60), [0] if family == "binomial" else [-0.5, 0.5])
    plam.fit(y, X, family=family, size=2)
    assert all(each.signatures == [signature(each)] for each in (run_sweeps, solve))


@pytest.mark.parametrize("n", [1, 2, 40])
def test_shifted_solutions_are_those_of_each_system(n):
    rng = np.random.default_rng(n)
    root, sides, shifts = rng.normal(size=(n, 9)), rng.normal(size=(n, 2)), np.array([1e-3, 1.0, 50.0])
    each = [np.linalg.solve(root @ root.T + s * np.eye(n), side) for side in sides.T for s in shifts]
    np.testing.assert_allclose(linalg.shifted_solutions(root @ root.T, sides, shifts).T, each, atol=1e-7)


def test_a_change_in_a_called_kernel_or_a_constant_renews_the_cache(tmp_path):
    head = "from plam.runtime.jit import kernel\n"
    outer = "from inner import STEP, base\n@kernel\ndef total():\n    return base() + STEP\nprint(total())"
    (tmp_path / "outer.py").write_text(head + outer)
    for base, step in ((1, 10), (2, 10), (2, 200)):
        (tmp_path / "inner.py").write_text(f"{head}STEP = {step}\n@kernel\ndef base():\n    return {base}")
        assert int(subprocess.check_output([sys.executable, "-B", tmp_path / "outer.py"])) == base + step


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
def test_a_damaged_cache_costs_one_compilation(tmp_path, ending):
    (tmp_path / "loops.py").write_text(SCRIPT)
    run_kernels(tmp_path)
    for path in tmp_path.rglob(f"*.{ending}"):
        path.write_bytes(path.read_bytes()[:40])
    assert "compiling" in run_kernels(tmp_path)
    assert run_kernels(tmp_path) == ""


@pytest.mark.skipif(sys.platform == "win32", reason="there is no limit on file sizes to set")
def test_a_full_cache_costs_only_the_compilation(tmp_path):
    limit = "import resource, plam\nresource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))\n"
    (tmp_path / "loops.py").write_text(limit + SCRIPT)
    assert "compiling" in run_kernels(tmp_path)


@pytest.mark.skipif(sys.platform == "win32", reason="HOME does not decide the cache folder there")
def test_kernels_run_where_no_folder_is_writable(tmp_path):
    (tmp_path / "loops.py").write_text(SCRIPT)
    # A file in the folder's place stops even root, which permissions do not.
    blocked = tmp_path / "__pycache__"
    blocked.touch()
    assert "NUMBA_CACHE_DIR" in run_kernels(tmp_path, HOME=str(blocked), XDG_CACHE_HOME=str(blocked))


def test_a_blas_that_is_limited_thread_by_thread_is_limited_in_each(monkeypatch):
    class OpenMP(threading.local):
        internal_api, threading_layer, num_threads = "openblas", "openmp", 4

        def set_num_threads(self, count):
            self.num_threads = count

    library = threads._Library(blas := OpenMP())
    monkeypatch.setattr(threads, "_blas_libraries", lambda _: [library])
    with blas_limit(1):
        assert list(ordered_map(lambda _: blas.num_threads, range(6), 3)) == [1] * 6
        assert blas.num_threads == 1
    assert blas.num_threads == 4


@jit.kernel
def _vectorised(values, exponents, coef, rows, chosen):
    vectorised.logarithms(values)
    powers, added, products = np.empty(len(exponents)), np.ones((3, 9)), np.zeros((len(rows), len(chosen)))
    total = vectorised.exponentials(exponents, 0.5, -1.0, powers)
    vectorised.add_product(added, coef, rows, 8)
    vectorised.row_products(products, rows, rows, chosen)
    return powers, total, added, products


@pytest.mark.parametrize("count", [1, 4, 7])
def test_vectorised_arithmetic_is_numpys(count):
    rng = np.random.default_rng(count)
    values, exponents = np.r_[np.geomspace(1e-300, 1e300, 999), 1.0], np.r_[np.linspace(-37, 2, 99), -np.inf]
    coef, rows, chosen = rng.normal(size=(3, 8)), rng.normal(size=(count, 9)), rng.permutation(count)
    logs = values.copy()
    powers, total, added, products = _vectorised(logs, exponents, coef, rows, chosen)
    np.testing.assert_allclose(logs, np.log(values), rtol=0, atol=1e-12)
    np.testing.assert_allclose(powers, np.exp(exponents / 2 - 1), rtol=1e-6)
    assert total == pytest.approx(powers.sum())
    np.testing.assert_allclose(added, 1 + coef[:, :count] @ rows * (np.arange(9) < 8))
    np.testing.assert_allclose(products, rows @ rows[chosen].T)
