"""The public `Posterior` of a halo model, for events or for points of the speed distribution.

It translates between a user's parameters and the unit cube in which the rest of jaxdm works. There,
each free number has a coordinate `u` that runs from 0 to 1 across the range of its prior.
"""

from collections.abc import Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdm.backend.compiling import compiled
from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import AnyArray, Floats, Numbers
from jaxdm.backend.user_code.formulas import has_forward_derivatives
from jaxdm.errors import InputError
from jaxdm.inference.accuracy.traced_check import with_checked_status
from jaxdm.inference.best_fit import BestFit
from jaxdm.inference.likelihoods.interaction_model import InteractionLike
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
from jaxdm.physics.constants import Zeptobarn, lost_in_float32
from jaxdm.quantities.checks import finite, instance_of, one_of, whole_number
from jaxdm.quantities.labels import unflattened
from jaxdm.quantities.parameter import CROSS_SECTION

_ROUNDING = 1e-6  # the fraction of a prior's range by which a value may pass its ends


class Posterior(eqx.Module):
    """The posterior of a halo model's parameters, to evaluate, maximize, profile or sample.

    It reads your functions, and the variables that they use, when it is made. For events it then
    also finds its peak, and makes its tables of the detectors' response finer if the signal there
    needs that. It skips this inside a trace, or if one of your functions has a callback or a
    `custom_vjp`. Speeds are in km/s.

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
        normalization: for points. "range" compares them with f1 / Z, where Z is the integral of
            the halo's eta over the speeds that the events cover. "none" compares them with f1,
            as Shan (arXiv:1403.5610) does.
        full_covariance: for points; whether to use their correlations.
        mass_error: for points at a reconstructed mass. "fitted" moves all speeds together through
            the parameter `mass_pull`; "diagonal" widens each point's error, as Shan does.
        bins: for events; use Poisson counts in so many bins per data set.
        cells: for events; the number of true energies in each detector's table. By default there
            are 128 to 512, and more if the signal at the peak needs them.
        interaction: for events; an `Interaction`, or a class or function that gives one. A prior
            frees any of its parameters. One that has a `strength` has no cross section, and that
            strength is free over four decades each way, unless it or a coupling has a prior.
    """

    _posterior: LogPosterior
    # What the tables were made from, if they could not be checked then. `maximize` checks them.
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
        interaction: InteractionLike | None = None,
    ):
        need_free = True
        prepared = prepare(
            data,
            model,
            priors,
            need_free,
            bins=bins,
            cells=cells,
            interaction=interaction,
            normalization=normalization,
            full_covariance=full_covariance,
            mass_error=mass_error,
        )
        self._unchecked = None
        if not isinstance(prepared, FitInputs):  # points have no tables
            self._posterior = prepared
        elif can_be_checked(prepared) and has_forward_derivatives(prepared):
            self._posterior = refined(prepared, Search()).posterior
        else:
            self._unchecked = prepared._replace(fit_setup=prepared.fit_setup.for_unchecked_use())
            self._posterior = self._unchecked.posterior()

    @property
    def names(self) -> tuple[str, ...]:
        """The free numbers in the order of vectors and matrices, such as `mass` or `heights[0]`."""
        return self._posterior.space.names

    def log_posterior(self, values: Mapping[str, Numbers | Zeptobarn]) -> Float[Array, ""]:
        """Give ln(likelihood x prior) at some values of the free parameters.

        Args:
            values: a value for each free parameter, in its unit.

        Returns:
            A single number, which is minus infinity outside the priors' ranges. A log-flat prior
            counts as a density of the parameter's logarithm.
        """
        shapes = self._posterior.space.shapes
        if set(values) != set(shapes):
            raise InputError(f"give values for {', '.join(shapes)}, not {', '.join(values)}")
        checked = {name: finite(to_traced(name, value), name) for name, value in values.items()}
        for name, value in checked.items():
            if np.shape(value) != shapes[name]:
                raise InputError(f"{name} has the shape {shapes[name]}, not {np.shape(value)}")
        return _log_posterior_at_values(self._posterior, checked)

    def log_density(self, z: Numbers) -> Float[Array, ""]:
        """Give the log posterior as a function of one unbounded vector, for any sampler.

        Args:
            z: a vector with no unit, which has an entry for each of the `names`. `constrain` turns
                it into the parameters.

        Returns:
            The unnormalized log density of `z`, as a single number. For a list of over 4,096
            events, padding included, it leaves out a large constant.
        """
        if np.shape(z) != (len(self.names),):
            raise InputError(f"z must have one entry for each of {', '.join(self.names)}")
        return unbounded_log_density(self._posterior, jnp.asarray(z, float))

    def constrain(self, z: Numbers) -> dict[str, AnyArray]:
        """Turn the unbounded vectors of `log_density` into values of the parameters.

        Args:
            z: one vector or an array of them, whose last axis has an entry for each of the `names`.

        Returns:
            Each free parameter in its unit, with the other axes of `z` before its own.
        """
        space = self._posterior.space
        u = jax.nn.sigmoid(jnp.asarray(z, float))
        if is_traced(u) and u.dtype == np.float32 and CROSS_SECTION.name in space.shapes:
            raise lost_in_float32()
        return unflattened(space.numbers(u), space.shapes)

    def maximize(self, search: Search | None = None) -> BestFit:
        """Find the best fit, by a coarse scan and refinement.

        This works under `jit`, `vmap` and `grad`. The values and errors have derivatives with
        respect to anything that the posterior was made from, such as a fixed halo, a detector or
        the events' energies. A value on a bound has none.

        A posterior that was made inside a trace cannot refine its tables. If the signal needs more
        `cells`, the status is `TOO_COARSE`.

        Args:
            search: a `Search`, to choose the optimizer, its steps or its starts.

        Returns:
            A `BestFit`, with each parameter's value and error in its unit.
        """
        posterior = self._posterior
        may_have_derivatives = is_traced(posterior)
        # Derivatives do not pass through the search. They are attached to its result afterwards.
        searched = without_derivatives(posterior) if may_have_derivatives else posterior
        peaks = _find_peaks(searched, search)
        best = peaks[0]
        if self._unchecked is not None:  # the tables can still be checked, though not refined
            inputs = without_derivatives(self._unchecked)
            best = with_checked_status(inputs.fit_setup, inputs.observations, best)
        if may_have_derivatives:
            best = with_derivatives(posterior, best)
        return BestFit(best, posterior.space, tuple(rivals_among(peaks)))

    def grid(self, points: int = 101) -> Surface:
        """Evaluate the log posterior on a grid that spans each prior's range.

        Args:
            points: the number of values for each parameter. They are evenly spaced, in the
                logarithm if its prior is log-flat.

        Returns:
            A `Surface` with an axis for each of the `names`, in that parameter's unit.
        """
        coordinates = np.linspace(0, 1, whole_number(points, "points", least=2))
        axes = dict.fromkeys(self.names, coordinates)
        log_posterior = surfaces.on_grid(self._posterior, list(axes.values()))
        return surfaces.make_surface(self._posterior, axes, log_posterior, profiled=False)

    def profile(
        self, *names: str, points: int = 31, search: Search | None = None, **values: Numbers
    ) -> Surface:
        """Give the log posterior in one parameter or two, maximized over the others.

        Under flat priors this is the profile likelihood. Choose each parameter by its name or by
        its values, as in `profile("v0", mass=[80, 100])`. One number of an array has a name like
        "heights[3]".

        Args:
            *names: parameters that get values around the peak, somewhat beyond two sigma.
            points: the number of values for each of the `names`.
            search: a `Search`, to choose the optimizer, its steps or its starts.
            **values: parameters with the values that you want, in their units.

        Returns:
            A `Surface` with an axis for each chosen parameter, in its unit.
        """
        posterior, search = self._posterior, search or Search()
        chosen = [*names, *values]
        if len(chosen) not in (1, 2) or len(set(chosen)) < len(chosen):
            raise InputError("a profile takes one parameter or two different ones")
        indices = {name: self.names.index(one_of(name, self.names, "parameter")) for name in chosen}
        # A correlated prior spreads each of its numbers over several axes of the cube. The frame is
        # a change of coordinates after which each chosen number has an axis to itself.
        frame = frame_for(posterior.space, list(indices.values()))
        peaks = jax.device_get(_find_peaks(posterior, search))
        peaks = [peaks[0], *rivals_among(peaks)]  # the highest, and those that are nearly as high

        axes = {}
        for name in names:
            axes[name] = _coordinates_around_peaks(posterior, search, peaks, indices[name], points)
        for name, given in values.items():
            axes[name] = _coordinates_of_values(posterior, name, given)
        log_posterior = profiles.profile_grid(
            frame.posterior(posterior),
            search,
            [frame.peak(peak) for peak in peaks],
            {indices[name]: coordinates for name, coordinates in axes.items()},
        )
        return surfaces.make_surface(posterior, axes, log_posterior, profiled=True)


def _find_peaks(posterior: LogPosterior, search: Search | None) -> list[Optimum]:
    """Check a user's `search`, and find the posterior's peaks with it, the highest first."""
    return find_peaks(posterior, instance_of(search or Search(), Search, "search"))


def _coordinates_around_peaks(
    posterior: LogPosterior, search: Search, peaks: Sequence[Optimum], axis: int, points: int
) -> Float[np.ndarray, "points"]:
    """Give the coordinates u at which to profile the free number with the index `axis`.

    They are evenly spaced over its 2-sigma profile interval and a third of that width beyond each
    end, but stay within [0, 1].
    """
    # The rows are the ends of the 1- and 2-sigma intervals, and the one column is for this axis.
    _, _, low, high = profiles.profile_bounds(posterior, search, peaks, [axis])[:, 0]
    margin = (high - low) / 3
    first, last = np.clip([low - margin, high + margin], 0, 1)
    return np.linspace(first, last, whole_number(points, "points", least=2))


def _coordinates_of_values(posterior: LogPosterior, name: str, given: Numbers) -> np.ndarray:
    """Turn a user's values of one free number into coordinates. Refuse any outside its prior."""
    axis = posterior.space.axis(name)
    coordinates = np.atleast_1d(axis.coordinate(finite(to_traced(name, given), name)))
    if coordinates.min() < -_ROUNDING or coordinates.max() > 1 + _ROUNDING:
        raise InputError(f"the values for {name} reach outside its prior's range")
    return coordinates


@compiled
def _log_posterior_at_values(
    posterior: LogPosterior, values: Mapping[str, Floats]
) -> Float[Array, ""]:
    """Give the log posterior as a density of the parameters, with the likelihood's constant.

    The `values` are in the user's units, except that the cross section is in zeptobarn.
    """
    space = posterior.space
    u = space.point(values)
    is_inside = jnp.all((u > -_ROUNDING) & (u < 1 + _ROUNDING))
    # A point outside is replaced by the centre, so that it lets no NaN into a gradient. The volume
    # of the priors' ranges turns a density on the cube into one of the parameters.
    log_posterior = posterior.log_posterior(jnp.where(is_inside, u, 0.5)) - space.log_volume()
    return jnp.where(is_inside, log_posterior + posterior.likelihood.offset(), -jnp.inf)


@compiled
def unbounded_log_density(posterior: LogPosterior, z: Float[Array, "axes"]) -> Float[Array, ""]:
    """Give the log density of an unbounded vector z, which a sigmoid maps into the unit cube.

    The sum is the Jacobian of that map:

        u = 1 / (1 + exp(-z))
        ln p(z) = ln posterior(u) + sum over axes of ln(u (1 - u))
    """
    log_jacobian = jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z)
    return posterior.log_posterior(jax.nn.sigmoid(z)) + log_jacobian.sum()
