"""The log likelihood of some data sets, as a pure function of a halo and a WIMP."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
from jax import Array

from jaxdm.backend.compiling import compiled
from jaxdm.backend.tracing import unchecked_copy
from jaxdm.backend.types import OldNumbers, Scalar
from jaxdm.errors import InputError
from jaxdm.events.simulate import draw_experiment
from jaxdm.inference.likelihoods.data_sets import DataSet, as_data_sets
from jaxdm.inference.likelihoods.open_tables import Call, OpenTables, make_open_tables
from jaxdm.physics.constants import LOCAL_DENSITY, ZEPTOBARN
from jaxdm.physics.halos.halo import Halo
from jaxdm.physics.interactions.interaction import Interaction


class Likelihood(eqx.Module):
    """Ln L of one `DataSet` or several, for any halo and WIMP, from tables that are made once.

    It is a pytree, and its calls work under your own `jit`, `vmap`, `grad` and `hessian`. It has no
    priors, but it does have the constraint of each `UncertainBackground`. It reads your detectors'
    functions when it is made, and a halo's and an interaction's at each call.

    Args:
        data: the data sets. `Posterior`, `fit`, `sample` and `compare` take a likelihood in their
            place, with its interaction, bins and cells.
        interaction: an `Interaction`, for the calls that name none.
        ranges: the (low, high) that the tables must serve, by the parameter's name. By default,
            `wimp_mass` goes from 0.01 to 1e6 GeV, and each `energy_scale` and `resolution_scale`
            from 0.5 to 2. An argument of a detector that is a function needs one, if calls are to
            change it. A value outside its range is refused, or gives NaN inside a trace, as
            does a simulated list that overflowed there.
        bins: use Poisson counts in so many bins for each list of events.
        cells: the true energies in each detector's table; by default 256, or 512 for a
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
    _tables: OpenTables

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
        self._tables = make_open_tables(self.data, interaction, ranges, bins, cells)

    def __call__(
        self,
        halo: Halo,
        wimp_mass: Scalar,
        cross_section: Any = ZEPTOBARN,
        *,
        density: Scalar = LOCAL_DENSITY,
        interaction: Interaction | None = None,
        **values: OldNumbers,
    ) -> Array:
        """Ln L up to a constant, for a mass in GeV, a cross section in cm^2 and GeV/cm^3.

        `values` are those of the backgrounds, the scales and the detectors' arguments, under the
        names that `Posterior` gives them, and those of the interaction. One that is left out keeps
        its nominal value. With `Zeptobarn`, a cross section can be traced in float32.
        """
        call = self._call(halo, wimp_mass, cross_section, density, interaction, values)
        return _log_likelihood(self._tables, call)

    def expected_counts(
        self,
        halo: Halo,
        wimp_mass: Scalar,
        cross_section: Any = ZEPTOBARN,
        *,
        density: Scalar = LOCAL_DENSITY,
        interaction: Interaction | None = None,
        **values: OldNumbers,
    ) -> list[Array]:
        """The mean of each data set, backgrounds included. The arguments are those of a call.

        That is one number of events for a list, the events in each bin for a `Histogram` or
        `Counts`, and the amplitudes in their unit for `Amplitudes`.
        """
        call = self._call(halo, wimp_mass, cross_section, density, interaction, values)
        return _expected_counts(self._tables, call)

    def draw(
        self,
        key: Array,
        halo: Halo,
        wimp_mass: Scalar,
        cross_section: Any = ZEPTOBARN,
        *,
        density: Scalar = LOCAL_DENSITY,
        interaction: Interaction | None = None,
        capacity: int | None = None,
        **values: OldNumbers,
    ) -> list[DataSet]:
        """Simulate data sets of the same kinds, with the same nominal detectors.

        `key` and `capacity` are as in `simulate`, and the other arguments are those of a call.
        """
        if not isinstance(key, jax.Array):
            raise InputError("the first argument is a key, such as jax.random.key(0)")
        if capacity is not None and not any(each.events._list_length for each in self.data):
            raise InputError("capacity applies only to lists of events")
        call = self._call(halo, wimp_mass, cross_section, density, interaction, values)
        means, keys = _expected_counts(self._tables, call), jax.random.split(key, len(self.data))
        drawn = []
        for index, observation in enumerate(self._tables.observations):

            def draw_events(key: Array, index: int = index) -> Any:
                detector, signal = self._tables.source(index, call)
                return draw_experiment(key, detector, signal, None, None, capacity)

            events = observation._drawn(keys[index], means[index], draw_events)
            drawn.append(unchecked_copy(self.data[index], {"events": events}))
        return drawn

    def _call(
        self,
        halo: Halo,
        wimp_mass: Scalar,
        cross_section: Any,
        density: Scalar,
        interaction: Interaction | None,
        values: Mapping[str, OldNumbers],
    ) -> Call:
        chosen = self.interaction if interaction is None else interaction
        return self._tables.checked_call(halo, wimp_mass, cross_section, density, chosen, values)


@compiled
def _log_likelihood(tables: OpenTables, call: Call) -> Array:
    joint, expected = tables.expected(call)
    value = joint.log(expected) + tables.log_constraints(call)
    return value * tables.validity(call)


@compiled
def _expected_counts(tables: OpenTables, call: Call) -> list[Array]:
    joint, expected = tables.expected(call)
    triples = zip(tables.observations, tables.detectors, joint.by_data_set(expected), strict=True)
    factor = tables.validity(call)
    return [
        factor * observation._expected(detector, *mean) for observation, detector, mean in triples
    ]
