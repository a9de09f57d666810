"""Linear algebra: dense solves for few unknowns, and a Krylov method for each kind of matrix."""
