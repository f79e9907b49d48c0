"""The smallest errors that a set of detectors allows, from the Fisher matrix.

By the Cramer-Rao bound, no unbiased fit has a smaller covariance than the inverse of that matrix:

    covariance = (sum over detectors of F + inverse covariance of the Gaussian priors)^-1

`information.py` gives each detector's F, and `forecast_setup.py` the true values and the priors.
"""

import functools
import math
from collections.abc import Collection, Mapping, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag
from jaxtyping import Float

from jaxdm.backend.compiling import compiled
from jaxdm.backend.numerics import safe_ratio
from jaxdm.backend.small_matrices import dot, invert
from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import Numbers, Scalar
from jaxdm.errors import InputError
from jaxdm.events.simulate import check_rescaling
from jaxdm.inference.likelihoods.detector_checks import refuse_rescaling
from jaxdm.inference.likelihoods.detector_model import DetectorModel, make_detector_models
from jaxdm.inference.parameters.models import (
    Model,
    default_priors,
    model_parameters,
    shares_density,
)
from jaxdm.inference.parameters.priors import Gaussian, check_mapping
from jaxdm.inference.parameters.space import ParameterSpace
from jaxdm.inference.summaries.bands import SPEEDS, Band, curve_and_sigma
from jaxdm.inference.summaries.forecast_setup import (
    PriorKnowledge,
    calibrated,
    free_parameters,
    prior_knowledge,
    prior_mean,
    true_space,
    with_amplitudes,
)
from jaxdm.inference.summaries.information import information
from jaxdm.inference.summaries.options import InteractionChoice
from jaxdm.physics.constants import LOCAL_DENSITY, ZEPTOBARN
from jaxdm.physics.detectors.detector import Detector, as_detectors
from jaxdm.physics.halos.halo import Halo
from jaxdm.physics.rates.spectrum import make_signal
from jaxdm.quantities.labels import labelled, shapes_of, unflattened
from jaxdm.quantities.parameter import Parameter, usual_unit
from jaxdm.results.display import Table
from jaxdm.results.result import Storable, Traceable

_LEAST_INDEPENDENCE = 100  # in machine epsilons; a smaller independence is rounding noise


class Forecast(Traceable, Storable):
    """The smallest errors that an experiment allows, as `forecast` gives them.

    Attributes:
        names: the free numbers, in the order of the matrices. The cross section appears as
            `log_cross_section`, whose error is the relative one. The numbers of an array have names
            like `heights[0]`.
        fisher: the Fisher matrix, with the information of any priors, in the inverse units of
            the covariance.
        covariance: its inverse, the Cramer-Rao bound, with each number in its own unit.
        units: the unit of each of the `names`.
        f1, f1_sigma: the true speed distribution at the speeds of `band`, and its error, in s/km.
        information: what the detectors teach about the halo, in nats, whatever the other
            parameters are. It is ln of the factor by which they shrink the volume of its
            parameters' prior, and None unless all of those have a Gaussian one.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    fisher: Array
    covariance: Array
    units: tuple[str, ...] = eqx.field(static=True, default=())
    f1: Array | None = None
    f1_sigma: Array | None = None
    information: Array | None = None

    @property
    def band(self) -> Band:
        """The true f1 in s/km with its 1- and 2-sigma bands, which are cut at zero."""
        if self.f1 is None or self.f1_sigma is None:
            raise InputError("this forecast was saved without f1: make it again")
        xp = jnp if is_traced(self) else np
        f1, sigma = xp.asarray(self.f1), xp.asarray(self.f1_sigma)
        edges = (xp.maximum(f1 + sigmas * sigma, 0.0) for sigmas in (-1, 1, -2, 2))
        return Band(SPEEDS, f1, f1, *edges)

    @property
    def sigma(self) -> dict[str, Array]:
        """The smallest standard error that an unbiased fit can reach, in each parameter's unit."""
        variances = self.covariance.diagonal(axis1=-2, axis2=-1)
        return unflattened(variances**0.5, shapes_of(self.names))

    def _has_table(self) -> bool:
        """Say whether it prints as `table`. A traced one or a batch from `vmap` uses `repr`."""
        return super()._has_table() and self.covariance.ndim == 2

    def table(self) -> Table:
        """Make the printed table, with each number's standard error."""
        units = self.units or [usual_unit(name) for name in self.names]
        rows = list(zip(self.names, labelled(self.sigma).values(), units, strict=True))
        notes = []
        if self.information is not None:
            notes.append(f"information gained about the halo: {float(self.information):.3g} nats")
        return Table("Fisher forecast", ("parameter", "sigma", "unit"), rows, notes)


def forecast(
    detectors: Detector | Sequence[Detector],
    model: Model,
    parameters: Mapping[str, Numbers],
    wimp_mass: Scalar,
    cross_section: Scalar = ZEPTOBARN,
    *,
    fixed: Collection[str] = (),
    expected: Scalar | None = None,
    background_fraction: Scalar | None = None,
    density: Scalar | None = None,
    priors: Mapping[str, Gaussian] | None = None,
    interaction: InteractionChoice = None,
) -> Forecast:
    """Forecast the errors of a fit of events from the Fisher matrix, with no simulation.

    The `parameters`, `mass`, `log_cross_section` and each background are free, unless named in
    `fixed`. An interaction's `strength` takes the cross section's place, unless a coupling is free.
    The result, with its `band` of f1 and its `information`, is differentiable in the true values,
    in `expected` and `background_fraction`, and in a detector's threshold and exposure.

    Args:
        detectors: one detector or several, or functions that give one. A detector with live
            periods is taken to record dates.
        model: a halo class, a function from named parameters to a halo, or a fixed halo.
        parameters: the true values of the model's free parameters, in their units. It also holds
            the free ones of the `interaction`, and those of a detector that is a function.
        wimp_mass: the true mass, in GeV.
        cross_section: the true cross section per nucleon, in cm^2.
        fixed: the names of the parameters that are taken as known.
        expected: the mean number of events in each detector, background included. It replaces the
            exposures.
        background_fraction: the background's share of the events, as in `simulate`.
        density: the local density of WIMPs in GeV/cm^3; by default 0.3, or a model's own mean.
        priors: a `Gaussian` for each parameter of which something is known beforehand. One for a
            detector's scale, such as `efficiency_scale`, frees that around its mean, and one for
            `density` frees that. The Gaussians in the model's `default_priors` count too, unless
            they are replaced here. Their means are the truth, unless `parameters` has another.
        interaction: an `Interaction`, or a class or function that gives one; by default the
            spin-independent one.

    Returns:
        A `Forecast`, with the covariance of the free numbers in their units.

    >>> from jaxdm import shifted_v0
    >>> pair = [Detector("Si28"), Detector("Ge76")]
    >>> round(float(forecast(pair, shifted_v0, {"v0": 220}, 100, expected=500).sigma["v0"]))
    12
    """
    expected, background_fraction = check_rescaling(expected, background_fraction)
    check_mapping(parameters)
    priors = _only_gaussians(priors)
    model_priors = {
        name: prior for name, prior in default_priors(model).items() if isinstance(prior, Gaussian)
    }
    all_priors = model_priors | priors
    means = {
        name: prior_mean(all_priors[name], name, prior.shape)
        for name, prior in model_priors.items()
    }
    if density is not None and shares_density(model):
        if "density" in parameters:
            raise InputError(
                "the true density is given twice: among the parameters, and beside them"
            )
        parameters = {**parameters, "density": density}
    parameters = {**means, **parameters}
    all_detectors = as_detectors(detectors, functions=True)
    refuse_rescaling(all_detectors, expected, background_fraction)
    detector_models = make_detector_models(
        all_detectors, parameters, model_parameters(model), interaction
    )

    # Collect the true values. Those of the backgrounds follow once the detectors are rescaled.
    space = true_space(detector_models, model, parameters, wimp_mass, priors)
    signal = make_signal(
        space.halo(space.fixed),
        space.fixed["mass"],
        cross_section,
        space.fixed.get("density", LOCAL_DENSITY if density is None else density),
        detector_models[0].interaction_model.at(space.fixed),
        [detector_model.detector for detector_model in detector_models],
    )
    detector_models, backgrounds = calibrated(
        detector_models, signal, expected, background_fraction
    )
    free = free_parameters(detector_models, space, parameters, backgrounds, priors, fixed)
    space = with_amplitudes(space, signal, detector_models, backgrounds, free)
    known = prior_knowledge(free, all_priors, detector_models, backgrounds)
    of_halo = [parameter.name for parameter in free if parameter.name in space.halo_names]
    has_halo_prior = bool(of_halo) and all(name in all_priors for name in of_halo)

    result, independence = _forecast(detector_models, space, free, known, has_halo_prior)
    if not is_traced(result):
        _check_measurable(result.names, np.asarray(independence))
    return result


def _only_gaussians(priors: Mapping[str, Gaussian] | None) -> dict[str, Gaussian]:
    """Copy the priors, and refuse any that is not a `Gaussian`."""
    priors = dict(priors or {})
    for name, prior in priors.items():
        if not isinstance(prior, Gaussian):
            raise InputError(f"a forecast takes only a Gaussian prior for {name}")
    return priors


def _check_measurable(names: Sequence[str], independence: Float[np.ndarray, "numbers"]) -> None:
    """Raise if a number's `independence`, as `_forecast` gives it, is lost in rounding."""
    is_measured = independence > _LEAST_INDEPENDENCE * np.finfo(independence.dtype).eps
    if not is_measured.all():
        raise InputError(
            f"these detectors cannot measure {names[is_measured.argmin()]} apart from the "
            "other parameters: name one in `fixed`, add a prior or a target, or enable float64"
        )


@compiled
def _forecast(
    detector_models: tuple[DetectorModel, ...],
    space: ParameterSpace,
    free: tuple[Parameter, ...],
    known: list[PriorKnowledge],
    has_halo_prior: bool,
) -> tuple[Forecast, Float[Array, "numbers"]]:
    """Give the forecast, and each number's "independence" of the numbers before it.

    That is the fraction of its Fisher information that is left once those are free too: 1 if it is
    uncorrelated with them, and 0 if it is degenerate. `space` holds the true values, and `known`
    the prior of each of the `free` parameters. `has_halo_prior` says that the halo has some of
    those, and that each has a prior.

    A prior may correlate its numbers. The matrix is inverted for combinations of them that are
    independent under the priors, where it is well conditioned. With F the data's Fisher matrix, R
    the matrix that turns the combinations into the numbers, and p their priors' inverse variances:

        covariance = R (R^T F R + diag(p))^-1 R^T
    """
    shapes = {parameter.name: parameter.shape for parameter in free}
    of_detectors = (information(detector, space, shapes) for detector in detector_models)
    from_data = functools.reduce(jnp.add, of_detectors)
    root = block_diag(*(prior.root for prior in known))
    from_priors = jnp.diag(jnp.concatenate([prior.precision for prior in known]))
    of_combinations = dot(root.T, dot(from_data, root)) + from_priors

    # With ones on the matrix's diagonal, the pivots of its inversion are the independences.
    scale = safe_ratio(1.0, jnp.sqrt(jnp.diagonal(of_combinations)))
    inverse, pivots = invert(of_combinations * jnp.outer(scale, scale))
    inverse *= jnp.outer(scale, scale)
    covariance = dot(root, dot(inverse, root.T))
    fisher = from_data + block_diag(*(prior.information for prior in known))
    names = tuple(label for parameter in free for label in parameter.labels)
    units = tuple(parameter.unit for parameter in free for _ in parameter.labels)

    halo_shapes = {name: shape for name, shape in shapes.items() if name in space.halo_names}
    of_halo = slice(sum(map(math.prod, halo_shapes.values())))  # `free_parameters` puts it first
    f1, f1_sigma = _f1_and_sigma(space, halo_shapes, covariance[of_halo, of_halo])
    gain = None
    if has_halo_prior:
        gain = _information_gain(inverse[of_halo, of_halo], jnp.diagonal(from_priors)[of_halo])
    return Forecast(names, fisher, covariance, units, f1, f1_sigma, gain), pivots


def _f1_and_sigma(
    space: ParameterSpace,
    shapes: Mapping[str, tuple[int, ...]],
    covariance: Float[Array, "numbers numbers"],
) -> tuple[Float[Array, "speeds"], Float[Array, "speeds"]]:
    """Give the true f1 and its error, from the `covariance` of the halo's free parameters."""

    def halo_at(offsets: Array) -> Halo:
        """Give the halo with each free number moved from its truth by its offset."""
        moves = unflattened(offsets, shapes)
        return space.halo(space.fixed | {name: space.fixed[name] + moves[name] for name in shapes})

    return curve_and_sigma(halo_at, jnp.zeros(len(covariance)), covariance)


def _information_gain(
    covariance: Float[Array, "numbers numbers"], precisions: Float[Array, "numbers"]
) -> Float[Array, ""]:
    """Give the information in nats, from the posterior's `covariance` and the priors' `precisions`.

    Both are for numbers that are independent under the priors. This is the mean Kullback-Leibler
    divergence of a Gaussian posterior from its prior:

        information = ln(det prior covariance / det posterior covariance) / 2
    """
    in_prior_sigmas = covariance * jnp.sqrt(jnp.outer(precisions, precisions))
    _, pivots = invert(in_prior_sigmas)  # whose product is the determinant
    return -jnp.log(pivots).sum() / 2
