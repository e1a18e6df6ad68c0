"""Time: the spectrum, relaxation, and evolution by its `methods`."""
