"""The one stop test for ``tol=None``, with its target, its scales and its stall rule."""
