"""Three runs of GenTen's cp_als, in a process of their own, as it can abort at exit.

The arguments are an .npz file with coords, data and shape, the rank, and perhaps a tolerance in
place of its default. The last line printed has the seconds in all, and the largest share of the
sum of squares that a run explained.
"""

import os
import sys
import time

os.environ |= {"OMP_NUM_THREADS": "1", "OMP_PROC_BIND": "false", "OPENBLAS_NUM_THREADS": "1"}

import numpy as np
import pygenten
import pyttb


def main() -> None:
    saved, rank = np.load(sys.argv[1]), int(sys.argv[2])
    subs, values = np.ascontiguousarray(saved["coords"].T, np.int64), saved["data"].astype(float)
    shape = tuple(saved["shape"].tolist())
    tensor, seconds, shares = pygenten.Sptensor(shape, subs, values), 0.0, []
    options = {"tol": float(sys.argv[3]), "maxiters": 500} if sys.argv[3:] else {}
    for seed in (1, 2, 3):
        began = time.perf_counter()
        found = pygenten.cp_als(tensor, rank=rank, seed=seed, printitn=0, **options)[0]
        seconds += time.perf_counter() - began
        model: pyttb.ktensor = pygenten.make_ttb_ktensor(found)
        rows = [factor[at] for factor, at in zip(model.factor_matrices, subs.T, strict=True)]
        overlap = values @ (np.prod(rows, axis=0) @ model.weights)
        shares.append((2 * overlap - model.norm() ** 2) / (values @ values))
    print(f"\nresult {seconds} {max(shares)}", flush=True)
    os._exit(0)


if __name__ == "__main__":
    main()
