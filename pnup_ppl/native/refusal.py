"""How a pass of the compiler declines a function, which the caller then leaves to XLA."""

from __future__ import annotations


class NotLowered(Exception):
    """The function holds an operation that we lack or a side effect, or it is too large."""


class Budget:
    """A count of operations that a pass adds to before it builds them."""

    def __init__(self, limit: float) -> None:
        self.limit = limit
        self.spent = 0.0

    def spend(self, count: float) -> None:
        self.expect(count)
        self.spent += count

    def expect(self, count: float) -> None:
        """Refuse at once if so many more operations would be too many."""
        if self.spent + count > self.limit:
            raise NotLowered(f"it takes more than {self.limit:,} operations")
