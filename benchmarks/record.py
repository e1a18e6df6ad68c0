"""One dense long-range system of record size: `python benchmarks/record.py [SITES]`. It has 10⁴ sites by default."""

import resource
import sys
import time

import lindflow as lf

size = int(sys.argv[1]) if len(sys.argv) > 1 else 10_000
ends = {"left": lf.Reservoir(0, 1.0, 1.0), "right": lf.Reservoir(-1, 1.0, 0.0)}
system = lf.System(lf.power_law(size, 1.25, J=-2), ends, dephasing=1.0)
start = time.perf_counter()
state = lf.steady_state(system)
seconds = time.perf_counter() - start
print(state)
print(f"{seconds:.0f} s, {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.1f} GiB at the peak")
print(f"mirror symmetry of the populations holds to {abs(state.populations + state.populations[::-1] - 1).max():.1e}")
