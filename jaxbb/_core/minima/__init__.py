"""A minimization: the machine with a stop test, the best point and a status."""
