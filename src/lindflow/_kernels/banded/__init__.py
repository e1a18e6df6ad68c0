"""B X + X B† = S for a banded B, as X = ∫ G S G† dω/2π with G = (B + iω)⁻¹, in a time that is linear in its size."""
