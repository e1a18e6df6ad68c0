"""Time: the spectrum, relaxation, and evolution with one file for each method."""
