"""The condition ``F(x) = 0`` that defines each kind of answer, and its Jacobian."""
