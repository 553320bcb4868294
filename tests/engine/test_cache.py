"""numba's cache, when several processes fill it."""

import os
import subprocess
import sys

WRITER = """
import sys, numpy as np
from bsem_pymc.engine.numerics.linalg import log_diagonal
for kind in sys.argv[1:]:
    print(round(log_diagonal(np.full((2, 2), 3, kind), 2), 3), end=" ")
print(sum(log_diagonal.stats.cache_hits.values()))
"""


def test_processes_that_fill_the_cache_write_no_common_file(tmp_path):
    def run(folder, *kinds):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / folder)}
        command = [sys.executable, "-c", WRITER, *kinds]
        return subprocess.run(command, env=environment, capture_output=True, text=True).stdout

    # Neither sees the other's files, as in a race. Merged, each must still serve its own types.
    run("one", "f8")
    run("two", "i4")
    first, second = (
        {f.name: f for f in (tmp_path / name).rglob("*.nb*")} for name in ("one", "two")
    )
    assert len(first) == len(second) == 1
    assert not set(first) & set(second)
    (own,), (other,) = first.values(), second.values()
    other.rename(own.with_name(other.name))
    assert run("one", "f8", "i4").split() == ["2.197", "2.197", "2"]
    own.write_bytes(own.read_bytes()[:100])
    assert run("one", "f8", "i4").split() == ["2.197", "2.197", "1"]
    whole = own.read_bytes()
    for place in (0, len(whole) // 3, len(whole) // 2):
        own.write_bytes(whole[:place] + bytes(64) + whole[place + 64 :])
        assert run("one", "f8").split() == ["2.197", "0"]


REACHER = """
import numpy as np
from bsem_pymc.engine.kernels.densities.prior_terms import log_terms
import bsem_pymc as bs
data = bs.datasets.load("haavelmo")
for priors in ({}, {"consumption[income]": "Laplace(0.5, 0.1)"}):
    posterior = bs.System("consumption ~ income", data, priors=priors)._posterior
    thetas = posterior.spec.coordinates.theta(np.array([[0.0, 0.5], [0.0, 0.7]]))
    print(round(np.diff(posterior.log_prior(thetas))[0], 6), len(log_terms.inner.overloads))
"""


def test_a_deferred_kernel_is_compiled_only_when_a_model_reaches_it():
    run = subprocess.run([sys.executable, "-c", REACHER], capture_output=True, text=True)
    assert run.stdout.split() == ["0.0", "0", "-2.0", "1"], run.stderr
