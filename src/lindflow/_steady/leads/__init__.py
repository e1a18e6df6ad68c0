"""The steady state between leads. `answers` puts each question to the methods `poles`, `quadrature` and `precise`."""
