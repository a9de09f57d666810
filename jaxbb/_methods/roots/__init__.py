"""Roots: DF-SANE and Newton's method, and the method that runs either or both."""
