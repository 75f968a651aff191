"""Draw a random JAX program from a seed.

A program keeps a pool of reals, integers and truths. Each step applies an operation to members of
the pool and adds the result, so that known and computed values of all types meet.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, nn
from jax.scipy import special

SIZE = 4
"""The length of a program's argument."""
NOISE_SIZE = 97
# All these shapes broadcast with one another.
SHAPES = [(), (3,), (2, 3)]
STEPS, INNER_STEPS = 10, 2


def program(seed, x, noise=None):
    """Return the results of all steps. `noise` perturbs each that a compiler may round its way."""
    reals = [x[0], x[1], x[1:], x[:3]]
    pool = Pool(seed, [*reals, (2 * x[2]).astype("i4"), x[:3].astype("i4"), x[1:] > x[0]], noise)
    return [pool.step() for _ in range(STEPS)]


def fitted(x, shape):
    return x if x.shape == shape else jnp.resize(x, shape)


class Pool:
    def __init__(self, seed, values, noise, depth=0):
        self.rng = np.random.default_rng(seed)
        self.values = list(values)
        self.noise = noise
        self.depth = depth

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def step(self):
        kinds = OPERATIONS if self.depth < 2 else STRAIGHT_LINE
        result = jnp.asarray(self.pick(*kinds)(self))
        if result.dtype.kind == "i":
            result = result.astype("i4")
        if result.shape not in SHAPES:
            result = fitted(result, self.pick(*SHAPES))
        self.values.append(result)
        return result

    def member(self, kind, shape=None):
        """Return a constant or a member of the pool. Late ones are likelier, which makes chains."""
        if self.rng.random() < 0.15:
            return self.constant(kind, self.pick(*SHAPES) if shape is None else shape)
        members = [x for x in self.values if x.dtype.kind == kind]
        chosen = members[int(len(members) * math.sqrt(self.rng.random()))]
        return chosen if shape is None else fitted(chosen, shape)

    def constant(self, kind, shape):
        if kind == "f":
            return jnp.asarray(self.rng.choice([-1, 0, 0.5, 1, 2, *self.rng.normal(size=5)], shape))
        if kind == "i":
            return jnp.asarray(self.rng.choice([-4, -1, 0, 1, 2, 3, 33, 2**31 - 1], shape), "i4")
        return jnp.asarray(self.rng.random(shape) < 0.5)

    def real(self, shape=None):
        return self.member("f", shape)

    def whole(self, shape=None):
        return self.member("i", shape)

    def truth(self, shape=None):
        return self.member("b", shape)

    def kind(self):
        return self.pick("f", "f", "f", "i", "b")

    def array(self, kind=None):
        return self.member(kind or self.kind(), self.pick(*SHAPES[1:]))

    def rounded(self, x):
        start = self.rng.integers(NOISE_SIZE - x.size)
        if self.noise is None or x.dtype.kind != "f":
            return x
        error = self.noise[start : start + x.size].reshape(x.shape)
        # Without noise, this form keeps even an infinity and the sign of a zero.
        return x * (1 + error) - error

    def body(self, shape):
        """Return a random function, which closes over the pool and is the same in every trace."""
        seed, outer = self.rng.integers(2**32), list(self.values)

        def function(*operands):
            pool = Pool(seed, [*outer, *operands], self.noise, self.depth + 1)
            for _ in range(INNER_STEPS):
                pool.step()
            return pool.rounded(pool.real(shape) + fitted(operands[0], shape))

        return function


SMOOTH = [
    *(jnp.sin, jnp.cos, jnp.tanh, jnp.arctan, jnp.arcsinh, jnp.exp, jnp.expm1, jnp.square),
    *(jnp.sqrt, jnp.log, jnp.log1p, jnp.reciprocal, special.erf),
    *(nn.sigmoid, nn.softplus, nn.silu, nn.elu),
    *(lambda x: x**3, lambda x: x**-2, lambda x: x**2.0, lambda x: abs(x) ** 1.3),
]
KINKED = [jnp.negative, jnp.abs, jnp.sign, jnp.floor, jnp.ceil, jnp.round, nn.relu]
ARITHMETIC = [jnp.add, jnp.subtract, jnp.multiply]
ORDER = [jnp.less, jnp.less_equal, jnp.greater, jnp.greater_equal, jnp.equal, jnp.not_equal]
BITS = [jnp.bitwise_and, jnp.bitwise_or, jnp.bitwise_xor]


def smooth(p):
    return p.rounded(p.pick(*SMOOTH)(p.real()))


def arithmetic(p):
    return p.rounded(p.pick(*ARITHMETIC, jnp.divide)(p.real(), p.member(p.pick(*"fffi"))))


def two_reals(p):
    """An operand gets noise too, since XLA's x/x may be below 1, and x % x lies on a jump."""
    operation = p.pick(jnp.logaddexp, jnp.arctan2, jnp.remainder, lambda a, b: abs(a) ** b)
    return p.rounded(operation(p.rounded(p.real()), p.real()))


def kinked(p):
    if p.rng.random() < 0.5:
        return p.pick(*KINKED, lax.stop_gradient)(p.real())
    kind = p.kind()
    return p.pick(jnp.maximum, jnp.minimum)(p.member(kind), p.member(kind))


def quotient(a, b):
    """JAX has no one answer for x // x at zero: it is 1 under `jit`, and -1 outside."""
    return (a + 1 if a is b else a) // b


def of_integers(p):
    others = [quotient, jnp.remainder, jnp.left_shift, jnp.right_shift]
    return p.pick(*ARITHMETIC, *BITS, *others)(p.whole(), p.whole())


def logic(p):
    kind = p.kind()
    if kind == "b":
        return p.pick(*BITS)(p.truth(), ~p.truth())
    return p.pick(*ORDER)(p.member(kind), p.member(kind))


def conversion(p):
    """Truths become reals only in `gated`."""
    kind = p.kind()
    return p.member(kind).astype(p.pick("i4", "i1", "?", *["f8"] * (kind != "b")))


def gated(p):
    """XLA turns only some of these products into selections, so the reference spells that out.

    The truths form an array, since JAX turns a single constant one into a real while it traces.
    """
    x, truth = p.real(), p.array("b")
    return x * truth if p.noise is None else jnp.where(truth, x, 0.0)


def selection(p):
    kind = p.kind()
    return jnp.where(p.truth(), p.member(kind), p.member(kind))


def movement(p):
    x = p.array()
    other = p.array(x.dtype.kind)
    return p.pick(
        lambda: x[::-1],
        lambda: x.T.ravel()[1:],
        lambda: jnp.roll(x, 1, -1),
        lambda: jnp.concatenate([x.ravel()[:2], other.ravel()]),
        lambda: jnp.stack([x.ravel()[:3], other.ravel()[-3:]]),
        lambda: lax.pad(x.ravel(), other.ravel()[0], [(-1, 1, 1)]),
        lambda: jnp.where(np.array([True, False, True]), x, other),
    )()


def reduction(p):
    x = p.array()
    axis = p.pick(None, 0, -1)
    if p.rng.random() < 0.5:
        return p.rounded(p.pick(jnp.sum, jnp.prod, jnp.cumsum, jnp.cumprod)(x, axis))
    return p.pick(jnp.max, jnp.min, jnp.argmax, jnp.argmin, jnp.any, jnp.sort, jnp.argsort)(x, axis)


def product(p):
    a, b = p.real((2, 3)), p.member(p.pick("f", "f", "i"), (2, 3))
    return p.rounded(
        p.pick(
            lambda: a @ b[0],
            lambda: a.T @ b,
            lambda: jnp.einsum("ij,ij->j", a, b),
            lambda: jnp.convolve(a[0], b[1].astype(float), "same"),
        )()
    )


def reading(p):
    x, i, j = p.array(), p.whole(), p.whole(())
    return p.pick(
        lambda: x[i],
        lambda: x[..., j],
        lambda: x.at[i].get(mode="fill", fill_value=1),
        lambda: jnp.take(x, i, mode="wrap"),
        lambda: lax.dynamic_slice_in_dim(x, j, 2, -1),
    )()


def writing(p):
    """JAX leaves open which of two values for one place wins, so only sums get several indices.

    Its derivative of `max` ignores the mode, so that keeps the default.
    """
    x = p.array(p.pick("f", "f", "i"))
    update, mode = p.member(x.dtype.kind, ()), p.pick("drop", "clip")
    return p.pick(
        lambda: x.at[p.whole(())].set(update, mode=mode),
        lambda: x.at[..., p.whole(())].max(update),
        lambda: p.rounded(x.at[..., p.whole((3,))].add(update, mode=mode)),
        lambda: lax.dynamic_update_slice_in_dim(x, x[..., :2], p.whole(()), -1),
    )()


def table(p):
    knots = np.array([-1.0, 0.0, 0.5, 1.0, 2.0, 2.5])
    if p.rng.random() < 0.3:
        return jnp.searchsorted(knots, p.real(), p.pick("left", "right"))
    return p.rounded(jnp.interp(p.real(), knots, p.real((6,))))


def branch(p):
    x = p.real()
    if p.rng.random() < 0.5:
        return lax.cond(p.truth(()), p.body(x.shape), p.body(x.shape), x)
    return lax.switch(p.whole(()), [p.body(x.shape), jnp.negative, p.body(x.shape)], x)


def loop(p):
    x = p.real()
    body = p.body(x.shape)
    if p.rng.random() < 0.5:
        return lax.fori_loop(0, 2, lambda i, y: body(y, i.astype("i4")), x)
    rows, reverse = p.array(), p.pick(False, True)
    return p.pick(*lax.scan(lambda y, row: (body(y, row), y), x, rows, reverse=reverse))


def call(p):
    x = p.real()
    body = p.body(x.shape)
    return p.pick(jax.jit, jax.checkpoint)(body)(x)


@jax.custom_jvp
def with_own_rule(x, y):
    return x * y


with_own_rule.defjvps(
    lambda dx, value, x, y: jnp.where(x > y, dx, 3 * dx * y),
    lambda dy, value, x, y: with_own_rule(dy, x),
)


def custom(p):
    return p.rounded(with_own_rule(*jnp.broadcast_arrays(p.real(), p.real())))


STRAIGHT_LINE = [
    *(smooth, smooth, arithmetic, arithmetic, arithmetic, two_reals, kinked, kinked, custom),
    *(of_integers, logic, conversion, selection, gated),
    *(movement, reduction, product, reading, writing, table),
]
OPERATIONS = [*STRAIGHT_LINE, branch, loop, call]
