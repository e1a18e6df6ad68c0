"""Reading matrices and models, and writing results."""
