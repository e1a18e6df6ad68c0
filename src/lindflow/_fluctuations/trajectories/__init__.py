"""The numerics of `sample`: `legs` moves amplitudes, `ensemble` chooses the steps, and `settling` when to stop."""
