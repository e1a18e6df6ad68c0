"""Entropies and entanglement of Gaussian states.

`measures` holds the public calls, and `formulas` the mathematics. `refinement` finds the state more and more precisely
until a measure is right, with the help of `roots`.
"""
