"""The resistor network of a damped system: its conductances, and Kirchhoff's equations."""
