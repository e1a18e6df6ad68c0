"""Arithmetic beyond doubles: pairs of doubles, wide floats, balls and integers."""
