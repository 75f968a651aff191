"""An epidemic with three uncertain inputs, from priors to an ArviZ summary and a plot.

Usage: python tutorials/sir.py [plot.png]
"""

from __future__ import annotations

import sys

import arviz as az
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpyro.distributions as dist

import pnup_ppl as pnup


def sir(t: jax.Array, y: jax.Array, p: dict[str, jax.Array]) -> jax.Array:
    s, i, _ = y
    infections, recoveries = p["beta"] * s * i, p["gamma"] * i
    return jnp.array([-infections, infections - recoveries, recoveries])


def main(path: str = "demo.png") -> None:
    result = pnup.propagate(
        sir,
        y0=lambda p: [1 - p["i0"], p["i0"], 0.0],
        ts=jnp.linspace(0, 60, 61),
        params={
            "beta": dist.LogNormal(-0.7, 0.2),  # contacts a day
            "gamma": dist.Gamma(25, 150),  # recoveries a day
            "i0": dist.Beta(4, 396),  # the share infected on day 0
        },
        names=["S", "I", "R"],
    )
    # The mean and standard deviation come from quadrature, and are ready now.
    print(result, end="\n\n", flush=True)

    # Draws and intervals take further solves, which are made here and kept for the plot.
    draws = result.to_arviz()
    print(az.summary(draws, coords={"time": [10, 20, 40, 60]}, kind="stats"))

    result.plot()
    plt.savefig(path, dpi=120)
    print(f"\nWrote {path}")


if __name__ == "__main__":
    main(*sys.argv[1:])
