"""The steady state with collective baths, gain, a pump or pairing: a coherent part, and connected moments on top."""
