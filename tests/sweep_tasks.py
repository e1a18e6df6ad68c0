"""Functions that the sweep tests send to other processes."""

import os
import signal
import sys
import time
from functools import partial
from pathlib import Path

import lindflow as lf


def transport(length, seed):
    if length == 3 and seed == 1:
        raise RuntimeError("planned failure")
    state = lf.steady_state(lf.chain(length, onsite=lf.anderson(length, 1, seed), dephasing=0.5))
    return {"current": state.current("left"), "populations": state.populations, "coherence": state.spdm()[0, 1]}


def thread_counts(index):
    import numba
    import threadpoolctl

    from lindflow._kernels.threads import thread_count

    blas = max(pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas")
    return {"threads": [blas, numba.get_num_threads(), thread_count()]}


def logged(folder, index):
    """Notes each call. Kills its own process at the index named by a file, once."""
    order = Path(folder, f"kill-{index}")
    if order.exists():
        order.unlink()
        os.kill(os.getpid(), signal.SIGKILL)
    time.sleep(0.02)
    with Path(folder, "calls").open("a") as log:
        print(index, file=log)
    return {"square": index**2}


def drive(folder, count, executor=None):
    return lf.sweep(partial(logged, str(folder)), {"index": range(count)}, executor, Path(folder, "store"))


if __name__ == "__main__":
    import sweep_tasks
    from distributed import Client

    sweep_tasks.drive(sys.argv[1], int(sys.argv[2]), Client(sys.argv[3]) if sys.argv[3:] else None)
