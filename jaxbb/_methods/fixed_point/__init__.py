"""Anderson acceleration of a map, and when it has settled."""
