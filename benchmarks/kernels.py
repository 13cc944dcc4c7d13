"""What each use of Numba's private parts gains: the time without it, over the time with all.

python benchmarks/kernels.py [PART ...]
"""

import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from common import ROOT, show

PARTS = ["_nrt", "libraries", "stay_out_of_line", "onward", "polynomial", "power_of_two", "all"]
ROUNDS = int(os.environ.get("ROUNDS", 10))
SCRIPT = """
import time
from common import clustered, timed
from qmixed import lqmm
def fit(data):
    return lqmm("y ~ x + (x | g)", data, method="joint", n_jobs=1, progress=False)
small, large = clustered(0, 30, 5, slope_sd=1), clustered(0, 4000, 5, slope_sd=1)
began = time.process_time()
fit(small)
print(time.process_time() - began, timed(lambda: fit(small), 30)[0], timed(lambda: fit(large))[0])
"""


def seconds(plain):
    with tempfile.TemporaryDirectory() as cache:
        changes = {"NUMBA_CACHE_DIR": cache, "QMIXED_PLAIN_KERNELS": plain}
        run = subprocess.run(
            [sys.executable, "-c", SCRIPT],
            env=os.environ | changes,
            cwd=ROOT / "benchmarks",
            capture_output=True,
            check=True,
        )
    return np.array(run.stdout.split(), float)


def gain(part):
    """Run the two side by side, so that a busy machine slows both, and take the median ratio."""
    with ThreadPoolExecutor(2) as pool:
        rounds = [list(pool.map(seconds, [part, ""])) for _ in range(ROUNDS)]
    return np.median([without / with_all for without, with_all in rounds], axis=0)


if __name__ == "__main__":
    rows = [[part, *gain(part)] for part in sys.argv[1:] or PARTS]
    show("Ratios of times", rows, ["Without", "Compiling", "Small fit", "Large fit"], ".2f")
