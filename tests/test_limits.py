"""Input past each stated limit is refused before memory or time is taken for it."""

import subprocess
import sys

import pytest

pytest.importorskip("resource")

SCRIPT = """
import resource, numpy as np, pandas as pd, plam
rng = np.random.default_rng(0)
wide = pd.DataFrame(rng.normal(size=(200, 6000))).add_prefix("x").rename(columns={"x0": "y"})
tall = pd.DataFrame(rng.normal(size=(200_000, 3)), columns=["y", "a", "b"])
tall = tall.assign(g=pd.Categorical(np.arange(200_000) % 1000), h=pd.Categorical(np.arange(200_000) % 4))
factors = pd.DataFrame({f"f{j}": pd.Categorical(rng.permutation(3000) % 1000) for j in range(20)})
factors["y"] = rng.normal(size=3000)
plam.fit("y ~ s(.)", wide.iloc[:, :6], criterion="ebic", n_jobs=1)
with open("/proc/self/statm") as file:
    held = int(file.read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (held + 2**30,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (int(resource.getrusage(resource.RUSAGE_SELF).ru_utime) + 60,) * 2)
names = list(wide.columns[1:])
for formula, data, words in [
    ("y ~ " + "x1 + " * 250_000, wide, "1,000,000"),
    ("y ~ I(" + "+".join(names[:2500]) + ")", wide, "10,000"),
    ("y ~ I(" + "+".join(names[:1200]) + ")", wide, "too long"),
    ("y ~ " + "(" * 60 + "x1" + ")" * 60, wide, "50 deep"),
    ("y ~ " + ":".join(names[:9]), wide, "at most 8"),
    ("y ~ " + " + ".join(names), wide, "5,000"),
    ("y ~ (" + " + ".join(names[:200]) + ")**8", wide, "5,000"),
    ("y ~ bs(x1, df=10**8)", wide, "5,000"),
    ("y ~ cr(x1, df=10**5)", wide, "5,000"),
    ("y ~ te(bs(x1, df=90), bs(x2, df=90), bs(x3, df=90))", wide, "5,000"),
    ("y ~ " + " + ".join(f"bs({name}, df=190)" for name in names[:3000]), wide, "5,000"),
    ("y ~ bs(a, df=4000)", tall, "500,000,000"),
    ("y ~ g:h", tall, "500,000,000"),
    ("y ~ s(., force=True)", tall.assign(h=tall.g[::-1].array, i=tall.g.sample(frac=1).array), "500,000,000"),
    ("y ~ s(x1, k=51)", wide, "4 to 50"),
    ("y ~ s(C(a))", tall, "1,000"),
    ("y ~ s(., force=True)", wide, "10,000"),
    ("y ~ s(., force=True)", wide.iloc[:, :1900], "Too few rows"),
    ("y ~ s(.)", factors, "10,000"),
]:
    try:
        plam.fit(formula, data, n_jobs=1)
    except plam.PlamError as error:
        assert words in str(error) and "not enough memory" not in str(error), (formula[:40], str(error)[:300])
    else:
        raise AssertionError(formula[:40])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_every_limit_holds_under_a_cap_on_memory_and_time():
    outcome = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True, check=False)
    assert outcome.returncode == 0, outcome.stderr[-2000:]
