"""What a solver returns: a Gaussian solution at each node, and how each solve ended."""

from __future__ import annotations

import enum
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from pnup_ppl.core.arrays import Numeric, namespace


class Status(enum.IntEnum):
    """How the solve of one node ended. Every value from `DIVERGED` on is a failure."""

    SOLVED = 0
    COARSE = 1
    """Solved, but the solver's standard deviation rivals the solution itself."""
    REGROWN = 2
    """Solved, but a state fell below atol and the ODE then amplified what was left of it."""
    DIVERGED = 3
    """Fixed steps, or a constant diffusion, lost the solution."""
    NOT_FINITE = 4
    """The field or the solution became NaN or infinite."""
    BLEW_UP = 5
    """The solution grows without bound, as at a pole."""
    STEP_VANISHED = 6
    """The step shrank to the resolution of time, though the solution is ordinary."""
    OUT_OF_STEPS = 7
    """The solver tried `max_steps` steps without reaching the end."""
    BAD_START = 8
    """The initial value or its slope is not finite."""
    BAD_TIMES = 9
    """The output times, the grid or the jumps proved unusable inside the compiled solve."""
    PILED_UP = 10
    """Events follow each other without end."""
    NOT_SETTLED = 11
    """The system has reached no steady state before t0."""
    BAD_OUTPUT = 12
    """The state was solved, but an output is not finite."""
    BAD_SIGNAL = 13
    """The same between the output times, where a measure reads it."""
    NOT_ADDITIVE = 14
    """A row with SS = 2 would add a steady state, but the kinetics are not linear."""
    UNFINISHED = 15
    """Still under way."""


class Move(NamedTuple):
    """The random map x ↦ gain·x + N(0, noise)."""

    gain: Float[Numeric, "*n T b k k"]
    noise: Float[Numeric, "*n T b k k"]


class Readout(NamedTuple):
    """The error of y as a linear map of the three parts of a `Chain`'s state."""

    of_end: Float[Numeric, "*n T b s r"]
    of_start: Float[Numeric, "*n T b s r"]
    of_pinned: Float[Numeric, "*n T b s k"]


class Chain(NamedTuple):
    """The joint law of a solution's errors at all output times, for b independent blocks of states.

    It is a Markov chain that runs backward in time, from zero after the last output. At an output,
    its state has three parts: the errors at the end and at the start of the step that holds the
    output, and the prior's noise within that step, which is pinned to zero at both.
    """

    shares_step: Bool[Numeric, "*n T b"]
    """Whether the next output lies in the same step. The end and the start then stay the same."""
    to_end: Move
    """Otherwise, this gives the end from the start of that output's step."""
    to_start: Move
    """And this gives the start from the end."""
    pinned: Move
    """The pinned noise from that at the next output. Between two steps, its gain is zero."""
    readout: Readout

    def with_readout(self, change: Callable[[Numeric], Numeric]) -> Chain:
        return self._replace(readout=jax.tree.map(change, self.readout))

    def scaled(self, factor: Numeric) -> Chain:
        return self.with_readout(lambda part: factor * part)

    @property
    def moves(self) -> tuple[Move, Move, Move]:
        return self.to_end, self.to_start, self.pinned

    def with_moves(self, moves: Sequence[Move]) -> Chain:
        to_end, to_start, pinned = moves
        return self._replace(to_end=to_end, to_start=to_start, pinned=pinned)

    def through(self, matrices: Float[Numeric, "#T p d"]) -> Chain:
        """Return one node's chain of matrix·y. The matrices mix the blocks, so those become one."""
        num_times, blocks, states_per_block, _ = self.readout.of_end.shape
        p = matrices.shape[1]
        by_block = jnp.broadcast_to(matrices, (num_times, *matrices.shape[1:])).reshape(
            num_times, p, states_per_block, blocks
        )

        def block_diagonal(parts: Float[Numeric, "T b k k"]) -> Float[Numeric, "T 1 b*k b*k"]:
            spread = parts[:, :, :, None] * jnp.eye(blocks, dtype=parts.dtype)[:, None, :, None]
            return spread.reshape(num_times, 1, blocks * parts.shape[-1], -1)

        def mixed(readout: Float[Numeric, "T b s k"]) -> Float[Numeric, "T 1 p b*k"]:
            return jnp.einsum("tpsb,tbsk->tpbk", by_block, readout).reshape(num_times, 1, p, -1)

        joined = self.with_moves(jax.tree.map(block_diagonal, self.moves))
        return joined.with_readout(mixed)._replace(shares_step=self.shares_step[:, :1])


class NodeSolutions(NamedTuple):
    """The Gaussian solution of each of n nodes at T times."""

    mean: Float[Numeric, "n T d"]
    variance: Float[Numeric, "n T d"]
    covariance: Float[Numeric, "n T d d"] | None
    """This is None if the solver's errors in different states are independent."""
    diffusion: Float[Numeric, "n"] | None
    """This is None unless the diffusion is constant."""
    num_steps: Int[Numeric, "n"]
    status: Int[Numeric, "n"]
    time_reached: Float[Numeric, "n"]
    draw: Float[Numeric, "n T d"] | None
    """One random trajectory for each node, if asked for."""
    chain: Chain | None = None
    """The errors' joint law, if asked for and not zero."""
    stiff: Bool[Numeric, "n"] | None = None
    """Whether the scout has used its method for stiff problems, in a plain call."""

    @property
    def failed(self) -> Bool[Numeric, "n"]:
        return self.status >= Status.DIVERGED.value

    @property
    def doubtful(self) -> Bool[Numeric, "n"]:
        """Tell which nodes were solved, but should not be trusted."""
        return (self.status != Status.SOLVED.value) & ~self.failed

    def with_gradient_of_means_alone(self) -> NodeSolutions:
        """Stop the gradient of the covariances. Adaptive steps do not differentiate them."""
        spreads = {"variance": self.variance, "covariance": self.covariance, "chain": self.chain}
        return self._replace(**jax.lax.stop_gradient(spreads))

    def with_zero_variance(self) -> NodeSolutions:
        """Give the solutions of a solver without a covariance zeros that take no memory."""
        zero = np.zeros((), self.mean.dtype)
        return self._replace(variance=np.broadcast_to(zero, self.mean.shape))

    def shifted(self, shift: Float[Numeric, "n T d"]) -> NodeSolutions:
        """Add something to the means, and so to the random trajectories."""
        draw = None if self.draw is None else self.draw + shift
        return self._replace(mean=self.mean + shift, draw=draw)

    def overwritten(self, rows: Int[np.ndarray, "k"], other: NodeSolutions) -> NodeSolutions:
        """Return the solutions with others at some rows. The arrays must be NumPy's."""
        if len(rows) == len(self.status):
            return other

        def overwrite(whole: np.ndarray, part: np.ndarray) -> np.ndarray:
            whole = whole if whole.flags.writeable else whole.copy()
            whole[rows] = part
            return whole

        return jax.tree.map(overwrite, self, other)

    def without_solutions(self) -> NodeSolutions:
        """Drop the large arrays, and keep how each solve went."""
        return self._replace(mean=None, variance=None, covariance=None)

    def without_failures(self) -> NodeSolutions:
        """Blank out the failed nodes, whose numbers and derivatives mean nothing."""
        xp = namespace(self)

        def blank(x: Numeric) -> Numeric:
            # Transposing puts the node axis last, where the mask broadcasts.
            return xp.where(self.failed, np.nan, x.T).T if x.dtype.kind == "f" else x

        results = {
            "mean": self.mean,
            "variance": self.variance,
            "covariance": self.covariance,
            "diffusion": self.diffusion,
            "chain": self.chain,
        }
        return self._replace(**jax.tree.map(blank, results))
