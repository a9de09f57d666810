"""The machine, what drives it, and the derivatives of its answer."""
