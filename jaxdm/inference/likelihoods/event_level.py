"""The extended likelihood of the events themselves, exact or binned."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxdm.errors import InputError
from jaxdm.events.amplitudes import Amplitudes
from jaxdm.events.events import in_range
from jaxdm.events.histogram import Histogram, bins_within
from jaxdm.inference.likelihoods.condensed import Condensed, grouped
from jaxdm.inference.likelihoods.data_sets import DataSet
from jaxdm.inference.likelihoods.likelihood import Derivatives, Likelihood
from jaxdm.inference.likelihoods.poisson import Counts
from jaxdm.inference.likelihoods.predictions import Predictor, predict
from jaxdm.inference.parameters.space import Space, Values
from jaxdm.numerics import derivatives, dot, stretch
from jaxdm.physics.halos.halo import Halo
from jaxdm.status import Status
from jaxdm.tracing import Scalar

# A resolution needs a matrix over the groups. The widest of these is 1 / 8,000 of the range.
_MOST_SMEARED_GROUPS = 16384


class ExtendedLikelihood(Likelihood):
    rows: Counts
    condensed: Condensed
    overflow: Array
    merges_isotopes: bool = eqx.field(static=True)

    @property
    def predictors(self) -> tuple[Predictor, ...]:
        return self.rows.predictors

    def log(self, halo: Halo, values: Values) -> Array:
        return self.rows.log(*self.rows.expected(predict(self.predictors, halo, values), values))

    def offset(self) -> Scalar:
        return self.rows.offset

    def derivatives(self, space: Space, u: Array) -> Derivatives:
        """The rates' second derivatives only multiply residuals, so that rough ones serve."""
        if not self.merges_isotopes:
            return super().derivatives(space, u)
        score = self.rows.score(space, u, rough=False)

        def weighted(at: Array) -> Array:
            values = space.values(at)
            rates, total = self.rows.expected(self.rows.predictions(space, values, True), values)
            return dot(rates, score.residuals) - total

        steps = jax.lax.rsqrt(1 + jnp.diagonal(score.information))
        return score.value, score.gradient, derivatives(weighted, u, steps)[2] - score.information

    def status(self, free: int) -> Array:
        return jnp.where(self.overflow, Status.OVERFLOW, Status.CONVERGED)

    def cost(self) -> int:
        return sum(evaluation_size(each, each.size) for each in self.predictors)

    def boost_size(self, halo: Halo) -> int:
        return max(each.table.boost_size(halo) for each in self.predictors)

    def sketch(self) -> Condensed:
        return self.condensed


def evaluation_size(predictor: Predictor, events: int) -> int:
    """Roughly how many values one prediction holds."""
    nuclei, cells = len(predictor.table.detector.target.nuclei), predictor.table.cells
    accuracy = predictor.table.accuracy
    if predictor.table.sample_days is None:
        rows = min(events, accuracy.groups)
    else:
        rows, nuclei = events, accuracy.days * nuclei
    if predictor.table.detector.resolution is None:
        return nuclei * (cells + rows) + predictor.moves * 8 * cells
    return nuclei * cells + rows * (8 * cells if predictor.moves else 1)


def event_rows(data: DataSet, groups: int) -> tuple[Array, Array, Array | None]:
    """The energies at which rates are needed, the events at each, and any dates.

    A list with no dates that is longer than `groups` is counted in so many narrow groups.
    """
    events, detector = data.events, data.detector
    if detector.resolution is not None:
        groups = min(groups, _MOST_SMEARED_GROUPS)
    if len(events.energy) > groups and not data._is_dated:
        return grouped(data, groups)
    energy, used = in_range(events.energy, events.mask, detector.q_min, detector.q_max)
    if not data._is_dated:
        return energy, used.astype(float), None
    return energy, used.astype(float), jnp.where(used, events.date, detector.live[0, 0])


def own_bins(data: DataSet) -> tuple[Array, Array]:
    """The data's own pairs of edges, and which bins count. The others get no width."""
    low, high = data.detector.q_min, data.detector.q_max
    inside = bins_within(data.events, low, high)
    return jnp.where(inside[:, None], jnp.clip(data.events.edges, low, high), high), inside


def bin_rows(data: DataSet, bins: int | None) -> tuple[Array, Array, None]:
    """Each bin's two edges, and its events."""
    low, high = data.detector.q_min, data.detector.q_max
    if isinstance(data.events, Histogram | Amplitudes):
        edges, inside = own_bins(data)
        return edges, jnp.where(inside, getattr(data.events, "counts", 0.0), 0.0), None
    if data._is_dated:
        raise InputError("bins would lose the events' dates: leave out one or the other")
    # Bins widen linearly up to q_max or twice the highest event, and one more holds the rest.
    assert bins is not None
    highest, used = data._highest, data._used
    ceiling = jnp.where(highest > low, jnp.minimum(2 * highest - low, high), high)
    position = jnp.sqrt(jnp.where(used, data.events.energy - low, 0.0) / (ceiling - low)) * bins
    index = jnp.minimum(position.astype(jnp.int32), bins - 1)
    counts = jnp.zeros(bins + 1, jnp.int32).at[index].add(used.astype(jnp.int32))
    edges = jnp.append(stretch(low, ceiling, jnp.linspace(0, 1, bins + 1)), high)
    return jnp.stack([edges[:-1], edges[1:]], axis=1), counts.astype(float), None


def amplitude_rows(data: DataSet, rows: int) -> Array:
    """Each row's measured amplitude in events, and its precision; zeros for other data."""
    if not isinstance(data.events, Amplitudes):
        return jnp.zeros((2, rows))
    size = data.detector.exposure * jnp.diff(data.events.edges)[:, 0]
    precision = jnp.where(own_bins(data)[1], (size * data.events.errors) ** -2, 0.0)
    return jnp.stack([size * data.events.values, precision])
