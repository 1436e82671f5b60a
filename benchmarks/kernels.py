"""The same fits with the compiled loops, and with NumPy in their place."""

import subprocess
import sys
from functools import partial
from unittest.mock import patch

import numpy as np
from counts import thin_counts
from measured_data import SUITE, at_hand
from peers import timed
from report import duration, section
from threadpoolctl import threadpool_limits

import cpd_atds as ca
from cpd_atds.numerics import _compiled

FIRST_CALL = """if True:
    import sys, time
    import numpy as np
    if sys.argv[1] == "NumPy":
        sys.modules["cpd_atds.numerics._kernels"] = None
    tensor, began = np.random.default_rng(0).random((8, 8, 8)), time.perf_counter()
    import cpd_atds
    cpd_atds.cpd(tensor, 2, nonnegative=True)
    print(time.perf_counter() - began)
"""


def _first_call(loops: str) -> float:
    return float(subprocess.check_output([sys.executable, "-c", FIRST_CALL, loops]))


@threadpool_limits.wrap(1)
def beside_numpy() -> None:
    if _compiled.kernels is None:
        print("\nThe package was installed without its compiled loops.")
        return
    fits = {
        str(case): partial(ca.cpd, tensor, case.rank, nonnegative=case.nonnegative)
        for case, tensor in at_hand(SUITE)
    }
    for seed in range(3):
        tensor = thin_counts(100 + seed)[0]
        fits[f"planted counts {seed + 1}, 8"] = partial(ca.cpd, tensor, 8, loss="poisson")
    times = {}
    for name, fit in fits.items():
        with patch.object(_compiled, "kernels", None):
            plain = timed(fit, budget=2)[0]
        times[name] = plain, timed(fit, budget=2)[0]
    runs = [[_first_call(loops) for loops in ("NumPy", "C")] for _ in range(9)]
    times["import and a first small call"] = np.median(runs, axis=0)
    rows = ([name, *map(duration, two), f"{two[0] / two[1]:.1f}"] for name, two in times.items())
    section("The compiled loops", ["Fit", "NumPy", "Compiled", "Times sooner"], rows)
