"""Read posterior draws, from NumPyro or ArviZ, into one prior over their joint values."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pnup_ppl.core.arrays import Numeric, as_real, float_type, is_traced, namespace
from pnup_ppl.model.datasets import read_dataset
from pnup_ppl.parameters.laws import Formula, Shape
from pnup_ppl.parameters.prior import Prior
from pnup_ppl.quadrature.variables import Discrete

_PRIOR_NAME = "posterior"

_MAX_CHAINS = 128
"""The most chains that are recognised in a plain dict of draws, which does not name its axes.

The number is a choice by judgement. A larger one would accept more chains, but would more often
mistake axes of (draws, subjects) for (chains, draws).
"""


class Posterior(NamedTuple):
    """Arrays by site, each with one or two leading axes of draws."""

    arrays: Mapping[str, Any]
    num_draw_axes: int | None
    """How many axes count the draws, or None if the data does not say."""

    def as_prior(self, needed: list[str], shapes: Mapping[str, Shape], taken: list[str]) -> Prior:
        """Return a prior that picks one draw, and gives its values of all `needed` sites.

        Using each draw whole keeps the correlations between the sites. `shapes` holds the shapes
        that one draw must have at each site, and `taken` the names of the other priors.
        """
        prior_name = _PRIOR_NAME
        while prior_name in taken:
            prior_name += "_draws"
        draw_axes = self._draw_axes(needed, shapes)
        count = math.prod(draw_axes)
        if count == 0:
            raise ValueError("posterior holds no draws")
        columns = [
            self._read_draws(name, draw_axes, shapes[name]).reshape(count, -1) for name in needed
        ]
        table = namespace(columns).concatenate(columns, axis=1)
        row = Discrete(atoms=np.arange(count, dtype=float_type()), masses=np.full(count, 1 / count))
        return Prior(
            law=Formula(standard=[row], parameters=(table,), function=_look_up, shape=()),
            importance=None,
            valid=np.True_,
            heavy=np.False_,
            name=prior_name,
            shape=table.shape[1:],
            integer=False,
            num_draws=count,
        )

    def draw_shape(self, name: str, ndim: int) -> Shape:
        """Return the shape of one draw of a site that has `ndim` axes."""
        shape = np.shape(self.arrays[name])
        return shape[self.num_draw_axes or max(len(shape) - ndim, 1) :]

    def _read_draws(self, name: str, draw_axes: Shape, site_shape: Shape) -> Numeric:
        draws = as_real(self.arrays[name], f"posterior[{name!r}]")
        if draws.shape != draw_axes + site_shape:
            raise ValueError(
                f"posterior[{name!r}] has shape {draws.shape}, but the site {name!r} has shape "
                f"{site_shape} in this model, so it needs {draw_axes + site_shape} with the "
                "draws first. To draw the site anew, as for a new subject, rename it or leave "
                "it out of the posterior. To add entries to it, sample those at a site of their "
                "own; only a series in a `scan` is continued by itself."
            )
        if not is_traced(draws) and not np.isfinite(draws).all():
            raise ValueError(f"posterior[{name!r}] holds NaN or infinity; remove those draws")
        return draws

    def _draw_axes(self, needed: list[str], site_shapes: Mapping[str, Shape]) -> Shape:
        """Return the lengths of the axes that count the draws: (draws,) or (chains, draws).

        If the data does not say, each site whose array ends in the site's own shape proposes the
        axes before that. A proposal with which all arrays start is preferred, and then a short one.
        """
        array_shapes = {
            name: np.shape(self.arrays[name]) for name in site_shapes if name in self.arrays
        }
        first_shape = array_shapes[needed[0]]
        if self.num_draw_axes is not None:
            return first_shape[: self.num_draw_axes]

        proposals = []
        for name, shape in array_shapes.items():
            leading_axes = shape[: len(shape) - len(site_shapes[name])]
            if leading_axes + site_shapes[name] == shape and _could_count_draws(leading_axes):
                proposals.append(leading_axes)
        if not proposals:
            # No array fits its site. This guess serves the error message that follows.
            return first_shape[:1] or (1,)
        common = [
            axes
            for axes in proposals
            if all(shape[: len(axes)] == axes for shape in array_shapes.values())
        ]
        return min(common or proposals, key=len)


def read_posterior(posterior: Any) -> Posterior:
    """Read a dict of draws, an MCMC object, ArviZ data of either version, or None."""
    if posterior is None:
        return Posterior(arrays={}, num_draw_axes=None)
    if hasattr(posterior, "get_samples"):
        return Posterior(arrays=posterior.get_samples(), num_draw_axes=1)

    # In a dataset, the attribute `posterior` would be a site or a plate of that name.
    group = getattr(posterior, "posterior", None)
    dataset = group if hasattr(group, "data_vars") else posterior
    is_xarray = hasattr(dataset, "data_vars")
    is_inference_data = hasattr(dataset, "add_groups")
    if is_xarray:
        arrays, num_draw_axes = read_dataset(dataset)
        if num_draw_axes:
            return Posterior(arrays=arrays, num_draw_axes=num_draw_axes)
    if is_xarray or is_inference_data:
        raise ValueError("posterior has no draws: it needs a group 'posterior' with chain and draw")

    if not isinstance(posterior, Mapping):
        raise TypeError(
            "posterior must be mcmc.get_samples(), the MCMC object or ArviZ data; got "
            f"{type(posterior).__name__}"
        )
    return Posterior(arrays=posterior, num_draw_axes=None)


def _could_count_draws(axes: Shape) -> bool:
    """Tell whether the axes look like (draws,) or (chains, draws).

    Draws of a site that had subjects in the fitted model, and has none in this one, have the axes
    (draws, subjects). To tell those apart, chains must be few, and no more than the draws.
    """
    if len(axes) == 2:
        chains, draws = axes
        return chains <= min(draws, _MAX_CHAINS)
    return len(axes) == 1


def _look_up(row: Numeric, table: Numeric) -> Numeric:
    return namespace(row, table).asarray(table)[row.astype(int)]
