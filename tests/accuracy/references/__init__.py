"""True values as FLINT balls, at the precision in force. Nothing here imports lindflow."""
