"""A cheap approximation of the event-level likelihood, which finds where a search should start.

It counts each data set's events in a few groups of nearby energies, and evaluates the rate only at
each group's mean energy. So a scan can afford many points. That scan covers only the parameters
that change the spectrum's shape. At each of its points, `guess` solves for the amplitudes: the
cross section and the backgrounds' numbers of events.

Some interactions have no cross section. Their `sizes` take its place: a strength or some couplings,
whose square normalizes the rate. The parameter "cross_section" is then a plain factor on the rate.
"""

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxdm.backend.numerics import TINY, safe_ratio
from jaxdm.backend.small_matrices import Derivatives
from jaxdm.inference.likelihoods.amplitude_guess import guess_amplitudes
from jaxdm.inference.likelihoods.joint import ExpectedRates, JointLikelihood
from jaxdm.inference.parameters.space import ParameterSpace, Values

# Where in its range a lone strength or coupling is tried. The middle of the range may be zero.
_TRIAL_COORDINATE = 0.6


class CoarseLikelihood(eqx.Module):
    """A likelihood with nearly the same peak as the real one, at a fraction of the cost.

    Attributes:
        groups: the likelihood with each data set's events in a few groups, where that is safe.
        merges_isotopes: whether all isotopes of an element are given the same v_min.
    """

    groups: JointLikelihood
    merges_isotopes: bool = eqx.field(static=True)

    @property
    def events(self) -> Float[Array, ""]:
        """The number of events in all data sets. A search may loosen its tolerance with it."""
        return self.groups.counts.sum()

    def derivatives(self, space: ParameterSpace, u: Float[Array, "axes"]) -> Derivatives:
        """Give ln L, its gradient and its Gauss-Newton Hessian at a point `u` of the unit cube.

        Each coordinate of that cube runs from 0 to 1 across the range of a prior in the `space`.
        """
        score = self.groups.score(space, u, merge_isotopes=self.merges_isotopes)
        return score.value, score.gradient, -score.information

    def guess(self, space: ParameterSpace, values: Values) -> tuple[Values, Float[Array, ""]]:
        """Guess the best free amplitudes at these `values` of the other parameters.

        If a strength or some couplings set the size of the signal, they are guessed in place of
        the cross section.

        Returns:
            The guessed values, which lie within their priors' ranges, and ln L with them.
        """
        sizes = self.groups.interaction_model.sizes
        if len(sizes) == 1:
            trial_size = space.axis(sizes[0]).value(_TRIAL_COORDINATE)
            values = values | {sizes[0]: jnp.asarray(trial_size)}
        names = [name for name in self.groups.background_names if name in space.names]
        if "cross_section" in space.names or sizes:
            names.insert(0, "cross_section")
        predictions = self.groups.predictions(space, values, merge_isotopes=self.merges_isotopes)

        def expected_at(amplitudes: Values) -> list[ExpectedRates]:
            """Give each data set's expected rates, with the `predictions` scaled by `amplitudes`.

            An amplitude that is not given keeps its entry in `values`.
            """
            return self.groups.expected(predictions, values | amplitudes)

        best = guess_amplitudes(self.groups, space, names, expected_at) if names else {}
        for name in best:
            if name in space.names:
                best[name] = space.clipped(name, best[name])
        if sizes:
            best |= _rescaled_sizes(space, sizes, values, rate_factor=best["cross_section"])
        log_likelihood = self.groups.log(expected_at(best))
        return {name: best[name] for name in best if name in space.names}, log_likelihood


def _rescaled_sizes(
    space: ParameterSpace, sizes: tuple[str, ...], values: Values, rate_factor: Float[Array, ""]
) -> Values:
    """Rescale the strength or the couplings named in `sizes` to multiply the rate by a factor.

    The rate goes with their square. Their priors may not allow the whole factor, so the result
    also has the one that was reached, as "cross_section". It is measured on the largest of
    the `sizes`, and rescales the rates that were predicted at the old `values`.
    """
    factor = jnp.sqrt(jnp.maximum(rate_factor, TINY))
    rescaled = {name: space.clipped(name, factor * values[name]) for name in sizes}
    new_largest = jnp.abs(jnp.stack([rescaled[name] for name in sizes])).max()
    old_largest = jnp.abs(jnp.stack([values[name] for name in sizes])).max()
    return rescaled | {"cross_section": safe_ratio(new_largest, old_largest) ** 2}
