"""The posterior of a halo model, for either method."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.compiling import compiled
from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import OldNumbers
from jaxdm.backend.user_code.formulas import has_forward_derivatives
from jaxdm.errors import InputError
from jaxdm.inference.accuracy.traced_check import with_checked_status
from jaxdm.inference.best_fit import BestFit
from jaxdm.inference.likelihoods.log_posterior import LogPosterior
from jaxdm.inference.parameters.axes import to_traced
from jaxdm.inference.parameters.models import Model
from jaxdm.inference.parameters.priors import Priors
from jaxdm.inference.search import profiles
from jaxdm.inference.search.correlated import frame_for
from jaxdm.inference.search.implicit import with_derivatives, without_derivatives
from jaxdm.inference.search.optimize import Optimum
from jaxdm.inference.search.peak import Search, find_peaks
from jaxdm.inference.solving import Data, FitInputs, can_be_checked, prepare, refined
from jaxdm.inference.summaries import surfaces
from jaxdm.inference.summaries.other_peaks import rivals_among
from jaxdm.inference.summaries.surfaces import Surface
from jaxdm.physics.constants import lost_in_float32
from jaxdm.quantities.checks import finite, instance, one_of, whole
from jaxdm.quantities.labels import unflattened
from jaxdm.quantities.parameter import CROSS_SECTION


class Posterior(eqx.Module):
    """The posterior of a model's parameters. Speeds are in km/s.

    It reads your functions, and the variables that they use, when it is made. For events it then
    also finds its peak, and makes its tables finer if the signal there needs that.

    Args:
        data: `Points` for the windowed method; one `DataSet` or several for the event-level
            likelihood, which has further parameters: `mass` (GeV; log-flat from 3 to 3000 unless
            given), `cross_section` (cm^2; log-flat from 1e-50 to 1e-34), `density` (0.3 GeV/cm^3)
            and each parameter of a detector that is a function. These exist once they are given:
            `background`, or `background_NAME` for a named one (a number of events), and the factors
            `efficiency_scale`, `energy_scale` and `resolution_scale`. With several data sets
            they end in `_1`, `_2` and so on; a scale with no number multiplies them all.
        model: a halo class, a function from named parameters to a halo, or a fixed halo.
        priors: a prior for each free parameter; a value fixes one. Arrays in a prior make the
            parameter an array. They replace any in the model's attribute `default_priors`.
        normalization: for points. "range" compares them with f1 / Z; "none", as the paper, with f1.
        full_covariance: for points; use their correlations.
        mass_error: for points at a reconstructed mass. "fitted" moves all speeds together through
            the parameter `mass_pull`; "diagonal", as the paper, widens each point's error.
        bins: for events; use Poisson counts in so many bins per data set.
        cells: for events; the true energies in each detector's table. By default there are 128
            to 512, and more if the signal at the peak needs them.
        interaction: for events; an `Interaction`, or a class or function that gives one. A prior
            frees any of its parameters. One that has a `strength` has no cross section, and that
            strength is free over four decades each way, unless it or a coupling has a prior.
    """

    _problem: LogPosterior
    _unchecked: FitInputs | None

    def __init__(
        self,
        data: Data,
        model: Model,
        priors: Priors | None = None,
        *,
        normalization: str = "range",
        full_covariance: bool = False,
        mass_error: str = "fitted",
        bins: int | None = None,
        cells: int | None = None,
        interaction: Any = None,
    ):
        options: Any = {"normalization": normalization, "full_covariance": full_covariance}
        options |= {"mass_error": mass_error, "bins": bins, "cells": cells}
        options["interaction"] = interaction
        prepared = prepare(data, model, priors, True, **options)
        self._unchecked = None
        if not isinstance(prepared, FitInputs):
            self._problem = prepared
        elif can_be_checked(prepared) and has_forward_derivatives(prepared):
            self._problem = refined(prepared, Search()).problem
        else:
            self._unchecked = prepared._replace(fit_setup=prepared.fit_setup.for_unchecked_use())
            self._problem = self._unchecked.problem()

    @property
    def names(self) -> tuple[str, ...]:
        """The free numbers, such as mass and heights[0], in the order of vectors and matrices."""
        return self._problem.space.names

    def log_posterior(self, values: Mapping[str, OldNumbers]) -> Array:
        """ln (likelihood x prior) at values of the free parameters; -inf outside the priors."""
        shapes = self._problem.space.shapes
        if set(values) != set(shapes):
            raise InputError(f"give values for {', '.join(shapes)}, not {', '.join(values)}")
        traced = {name: finite(to_traced(name, value), name) for name, value in values.items()}
        for name, value in traced.items():
            if np.shape(value) != shapes[name]:
                raise InputError(f"{name} has the shape {shapes[name]}, not {np.shape(value)}")
        return _at_values(self._problem, traced)

    def log_density(self, z: Array) -> Array:
        """The log density of an unbounded vector `z` (see `constrain`), for any sampler.

        For a list of over 4,096 events, padding included, it leaves out a large constant.
        """
        if np.shape(z) != (len(self.names),):
            raise InputError(f"z must have one entry for each of {', '.join(self.names)}")
        return unbounded_log_density(self._problem, jnp.asarray(z, float))

    def constrain(self, z: OldNumbers) -> dict[str, Any]:
        """The parameter values, in their units, for unbounded vectors `z` along the last axis."""
        space = self._problem.space
        u = jax.nn.sigmoid(jnp.asarray(z, float))
        if is_traced(u) and u.dtype == np.float32 and CROSS_SECTION.name in space.shapes:
            raise lost_in_float32()
        return unflattened(space.numbers(u), space.shapes)

    def maximize(self, search: Search | None = None) -> BestFit:
        """The best fit, by a coarse scan and refinement. It works under `jit`, `vmap` and `grad`.

        Its values and errors have derivatives with respect to anything that the posterior was made
        from, such as a fixed halo, a detector or the events' energies. A value on a bound has none.

        A posterior that was made inside a trace cannot refine its tables. If the signal needs more
        `cells`, the status is `TOO_COARSE`.
        """
        problem, may_have_derivatives = self._problem, is_traced(self._problem)
        peaks = _peaks(without_derivatives(problem) if may_have_derivatives else problem, search)
        best = peaks[0]
        if self._unchecked is not None:
            best = with_checked_status(*without_derivatives(self._unchecked), best)
        if may_have_derivatives:
            best = with_derivatives(problem, best)
        return BestFit(best, problem.space, tuple(rivals_among(peaks)))

    def grid(self, points: int = 101) -> Surface:
        """The log posterior at `points` values per parameter, across each prior's range."""
        axes = dict.fromkeys(self.names, np.linspace(0, 1, whole(points, "points", least=2)))
        heights = surfaces.on_grid(self._problem, list(axes.values()))
        return surfaces.make_surface(self._problem, axes, heights, profiled=False)

    def profile(
        self, *names: str, points: int = 31, search: Search | None = None, **values: OldNumbers
    ) -> Surface:
        """The log posterior maximized over the other parameters, in one parameter or two.

        Under flat priors this is the profile likelihood. Pass a name to get `points` values
        around the peak, or the values in the parameter's unit: `profile("v0", mass=[80, 100])`.
        One number of an array has a name like "heights[3]".
        """
        space, search, chosen = self._problem.space, search or Search(), [*names, *values]
        if not 1 <= len(chosen) == len(set(chosen)) <= 2:
            raise InputError("a profile takes one parameter or two different ones")
        indices = {name: self.names.index(one_of(name, self.names, "parameter")) for name in chosen}
        frame = frame_for(space, list(indices.values()))
        peaks, axes = jax.device_get(_peaks(self._problem, search)), {}
        peaks = [peaks[0], *rivals_among(peaks)]
        for name in names:
            low, high = profiles.profile_bounds(self._problem, search, peaks, [indices[name]])[
                2:, 0
            ]
            ends = np.clip([low - (high - low) / 3, high + (high - low) / 3], 0, 1)
            axes[name] = np.linspace(ends[0], ends[1], whole(points, "points", least=2))
        for name, given in values.items():
            axes[name] = np.atleast_1d(
                space.axis(name).coordinate(finite(to_traced(name, given), name))
            )
            if axes[name].min() < -1e-6 or axes[name].max() > 1 + 1e-6:
                raise InputError(f"the values for {name} reach outside its prior's range")
        by_index = {indices[name]: axis for name, axis in axes.items()}
        heights = profiles.profile_grid(
            frame.problem(self._problem), search, [*map(frame.peak, peaks)], by_index
        )
        return surfaces.make_surface(self._problem, axes, heights, profiled=True)


def _peaks(problem: LogPosterior, search: Search | None) -> list[Optimum]:
    return find_peaks(problem, instance(search or Search(), Search, "search"))


@compiled
def _at_values(problem: LogPosterior, values: dict[str, Array]) -> Array:
    space = problem.space
    u = space.point(values)
    inside = jnp.all((u > -1e-6) & (u < 1 + 1e-6))
    value = problem.log_posterior(jnp.where(inside, u, 0.5)) - space.log_volume()
    return jnp.where(inside, value + problem.likelihood.offset(), -jnp.inf)


@compiled
def unbounded_log_density(problem: LogPosterior, z: Array) -> Array:
    jacobian = jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z)
    return problem.log_posterior(jax.nn.sigmoid(z)) + jacobian.sum()
