"""The numerics of `sample`.

`equation` states what the amplitudes obey, `legs` moves them, and `ensemble` chooses the steps. When to stop is found
ahead by `transient`, or with interaction on the way by `settling`.
"""
