"""Running a function over a grid: in this process, on an executor, or on a cluster."""
