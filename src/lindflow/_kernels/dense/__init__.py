"""Dense linear algebra: eigenmodes, Lyapunov equations, products and Krylov steps."""
