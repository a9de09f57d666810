"""What `RootMethod` asks of a search. A search proposes points, and never judges success."""

from typing import Any, NamedTuple, Protocol

from jax import Array

from jaxbb._tree import Tree


class Order(NamedTuple):
    """What a trial is to the search."""

    own: Array  # whether the search proposed it
    restarts: Array  # whether the search is to go on from it, though it did not
    on_trip: Array  # whether the search is on its way back to an answer, and so may not stray
    refused: Array  # whether the solve is about to end in a failure
    best: Tree  # the point of least residual


class Move(NamedTuple):
    """What a search makes of a trial."""

    norm: Array  # of its residual; NaN unless that and x are finite
    accepted: Array
    step: Array  # for the history
    accurate: Array  # whether the search estimates its error to be within the target
    stalled: Array  # whether round-off seems to hold it up
    doubts: Array  # whether it has been stuck long enough to look for a plateau
    failure: Array  # the status with which it gives up, or RUNNING
    anew: Array  # whether another search takes over


class RootSearch(Protocol):
    def init(self) -> Any: ...

    def ask(self, state: Any) -> Tree: ...

    def tell(
        self, state: Any, x: Tree, residual: Tree, jacobian: Any, order: Order
    ) -> tuple[Any, Move]:
        """``jacobian`` is ``None`` unless it came with the evaluation."""

    def weights(self, state: Any, scales: Tree) -> Tree:
        """Factors that make the equations comparable, for variables of these scales."""

    def floors(self, state: Any, x: Tree) -> Tree:
        """The least scale of each variable."""
