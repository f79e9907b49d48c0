"""The public `Likelihood`: ln L of some data sets, as a pure function of a halo and a WIMP.

It is for users who bring their own priors, optimizer or sampler. The work is done by the tables in
`likelihood_tables.py`, which hold each detector's response on a grid of true recoil energies.
"""

import functools
from collections.abc import Mapping, Sequence

import equinox as eqx
import jax
from jax import Array
from jaxtyping import Float

from jaxdm.backend.compiling import compiled
from jaxdm.backend.tracing import unchecked_copy
from jaxdm.backend.types import Numbers, Scalar
from jaxdm.errors import InputError
from jaxdm.events.observation import Observation
from jaxdm.events.simulate import draw_experiment
from jaxdm.inference.likelihoods.data_sets import DataSet, as_data_sets
from jaxdm.inference.likelihoods.likelihood_tables import (
    Call,
    LikelihoodTables,
    detector_and_signal,
    make_likelihood_tables,
)
from jaxdm.physics.constants import LOCAL_DENSITY, ZEPTOBARN, Zeptobarn
from jaxdm.physics.halos.halo import Halo
from jaxdm.physics.interactions.interaction import Interaction


class Likelihood(eqx.Module):
    """The log likelihood of one `DataSet` or several, as a function of any halo and WIMP.

    It tabulates each detector's response once, so that a call is quick. It is a pytree, and its
    calls work under your own `jit`, `vmap`, `grad` and `hessian`. It has no priors, but it does
    have the constraint of each `UncertainBackground`. It reads your detectors' functions when it
    is made, and a halo's and an interaction's at each call.

    Args:
        data: the data sets. `Posterior`, `fit`, `sample` and `compare` take a likelihood in their
            place, with its interaction, bins and cells.
        interaction: an `Interaction`, for the calls that name none.
        ranges: the (low, high) that the tables must serve, by the parameter's name and in its
            unit. By default, `wimp_mass` goes from 0.01 to 1e6 GeV, and each `energy_scale` and
            `resolution_scale` from 0.5 to 2. An argument of a detector that is a function needs a
            range, if calls are to change it. A value outside its range is refused. Inside a trace
            it gives NaN, as does a simulated list that overflowed there.
        bins: use Poisson counts in so many bins for each list of events.
        cells: the number of true energies in each detector's table; by default 256, or 512 for a
            smeared range of over two decades.

    >>> import jaxdm
    >>> likelihood = Likelihood(jaxdm.read_analysis(jaxdm.example_path("xenon.toml")).data)
    >>> def log(mass):
    ...     return likelihood(jaxdm.StandardHalo(), mass, jaxdm.Zeptobarn(0.3), background=36)
    >>> print(f"{log(41.0) - log(60.0):.0f}")
    3
    """

    data: tuple[DataSet, ...]
    interaction: Interaction | None
    bins: int | None = eqx.field(static=True)
    cells: int | None = eqx.field(static=True)
    _tables: LikelihoodTables

    def __init__(
        self,
        data: DataSet | Sequence[DataSet],
        *,
        interaction: Interaction | None = None,
        ranges: Mapping[str, tuple[float, float]] | None = None,
        bins: int | None = None,
        cells: int | None = None,
    ):
        self.data = as_data_sets(data)
        self.interaction, self.bins, self.cells = interaction, bins, cells
        self._tables = make_likelihood_tables(self.data, interaction, ranges, bins, cells)

    def __call__(
        self,
        halo: Halo,
        wimp_mass: Scalar,
        cross_section: Scalar | Zeptobarn = ZEPTOBARN,
        *,
        density: Scalar = LOCAL_DENSITY,
        interaction: Interaction | None = None,
        **values: Numbers,
    ) -> Float[Array, ""]:
        """Give the log likelihood of the data for a halo and a WIMP.

        Args:
            halo: the halo.
            wimp_mass: the WIMP's mass in GeV.
            cross_section: the cross section in cm^2. As a `Zeptobarn` it can be traced in float32.
            density: the local density of WIMPs in GeV/cm^3.
            interaction: an `Interaction` in place of the likelihood's own.
            **values: those of the backgrounds (in events), the scales and the detectors'
                arguments, under the names that `Posterior` gives them, and those of the
                interaction. One that is left out keeps its nominal value.

        Returns:
            Ln L up to a constant, as a single number with no unit.
        """
        call = self._checked_call(halo, wimp_mass, cross_section, density, interaction, values)
        return _log_likelihood(self._tables, call)

    def expected_counts(
        self,
        halo: Halo,
        wimp_mass: Scalar,
        cross_section: Scalar | Zeptobarn = ZEPTOBARN,
        *,
        density: Scalar = LOCAL_DENSITY,
        interaction: Interaction | None = None,
        **values: Numbers,
    ) -> list[Array]:
        """Give what each data set would record on average, backgrounds included.

        Args:
            halo: the halo.
            wimp_mass: the WIMP's mass in GeV.
            cross_section: the cross section in cm^2, or a `Zeptobarn`.
            density: the local density of WIMPs in GeV/cm^3.
            interaction: an `Interaction` in place of the likelihood's own.
            **values: those of the backgrounds, the detectors and the interaction, as in a call of
                the likelihood.

        Returns:
            An array for each data set. That is one number of events for a list, the events in each
            bin for a `Histogram` or `Counts`, and the amplitudes in their unit for `Amplitudes`.
        """
        call = self._checked_call(halo, wimp_mass, cross_section, density, interaction, values)
        return _expected_counts(self._tables, call)

    def draw(
        self,
        key: Array,
        halo: Halo,
        wimp_mass: Scalar,
        cross_section: Scalar | Zeptobarn = ZEPTOBARN,
        *,
        density: Scalar = LOCAL_DENSITY,
        interaction: Interaction | None = None,
        capacity: int | None = None,
        **values: Numbers,
    ) -> list[DataSet]:
        """Simulate one more experiment like the likelihood's own, for a halo and a WIMP.

        Args:
            key: a random key, such as `jax.random.key(0)`.
            halo: the halo.
            wimp_mass: the WIMP's mass in GeV.
            cross_section: the cross section in cm^2, or a `Zeptobarn`.
            density: the local density of WIMPs in GeV/cm^3.
            interaction: an `Interaction` in place of the likelihood's own.
            capacity: the most events that a simulated list can hold, as in `simulate`.
            **values: those of the backgrounds, the detectors and the interaction, as in a call of
                the likelihood.

        Returns:
            A `DataSet` for each of the likelihood's, of the same kind and with the same nominal
            detector.
        """
        if not isinstance(key, jax.Array):
            raise InputError("the first argument is a key, such as jax.random.key(0)")
        if capacity is not None and not any(data_set.events._list_length for data_set in self.data):
            raise InputError("capacity applies only to lists of events")
        call = self._checked_call(halo, wimp_mass, cross_section, density, interaction, values)
        means = _expected_counts(self._tables, call)
        keys = jax.random.split(key, len(self.data))

        def draw_events(index: int, key: Array) -> Observation:
            """Simulate the list of events of the data set with this `index`."""
            detector, signal = detector_and_signal(self._tables, index, call)
            return draw_experiment(key, detector, signal, None, None, capacity)

        data_sets = []
        for index, observation in enumerate(self._tables.observations):
            # Bins are drawn around their means, and a list event by event.
            events = observation._drawn(
                keys[index], means[index], functools.partial(draw_events, index)
            )
            data_sets.append(unchecked_copy(self.data[index], {"events": events}))
        return data_sets

    def _checked_call(
        self,
        halo: Halo,
        wimp_mass: Scalar,
        cross_section: Scalar | Zeptobarn,
        density: Scalar,
        interaction: Interaction | None,
        values: Mapping[str, Numbers],
    ) -> Call:
        """Check a public method's arguments, and pack them for the compiled functions below.

        The `Call` has the halo, the WIMP and the interaction as its `signal`, and the parameters of
        the backgrounds and detectors as its `values`. With no `interaction`, the likelihood's own
        is used.
        """
        if interaction is None:
            interaction = self.interaction
        return self._tables.checked_call(
            halo, wimp_mass, cross_section, density, interaction, values
        )


@compiled
def _log_likelihood(tables: LikelihoodTables, call: Call) -> Float[Array, ""]:
    """Give ln L, with the Gaussian constraints on the uncertain backgrounds.

    It is NaN if a parameter is outside its range, or if a simulated list overflowed.
    """
    joint, expected = tables.expected(call)
    log_likelihood = joint.log(expected) + tables.log_constraints(call)
    return log_likelihood * tables.validity(call)


@compiled
def _expected_counts(tables: LikelihoodTables, call: Call) -> list[Array]:
    """Compute `Likelihood.expected_counts` for checked arguments.

    They are NaN if a parameter is outside its range, or if a simulated list overflowed.
    """
    joint, expected = tables.expected(call)
    data_sets = zip(tables.observations, tables.detectors, joint.by_data_set(expected), strict=True)
    validity = tables.validity(call)
    return [
        validity * observation._expected(detector, mean.rates, mean.total)
        for observation, detector, mean in data_sets
    ]
