"""Sums over the events between any two cuts in energy, without sorting the events.

The search for the WIMP mass moves both cuts with every trial mass. So the events are added up once,
in narrow cells of recoil energy Q, and the sums between two cuts are then differences of running
totals.

The sums give the moments <v^n> of the WIMPs' speed distribution, and their covariance. With
w = 1 / efficiency and the squared form factor F^2 at each event's Q, each has the form:

    sum over events of w^a sqrt(Q)^c / (F^2)^b
"""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxdm.backend.numerics import interpolate_rows
from jaxdm.estimators.moment_sums import EventTerms, Sums, needed_keys
from jaxdm.estimators.subtraction import CELLS, ExpectedBackground, SpeedCells
from jaxdm.events.events import Events
from jaxdm.events.lists import accumulate
from jaxdm.physics.detectors.detector import Detector


class RunningSums(eqx.Module):
    """The sums over events that the moments <v^n> of some `orders` n need, up to any energy.

    The cells have equal widths in sqrt(Q), that is in speed. The sums are exact at their edges, and
    a cut inside a cell takes the matching share of its events. A `background` is subtracted. It
    must be that of the detector's whole range, so that it has the same cells.

    Attributes:
        terms: computes what each event adds to each sum.
        cells: the cells, from the detector's q_min to its q_max.
        below_edge: each sum, over the events from q_min up to each edge of the cells.
    """

    terms: EventTerms
    cells: SpeedCells
    below_edge: Float[Array, "edges sums"]

    def __init__(
        self,
        orders: Sequence[int],
        events: Events,
        detector: Detector,
        background: ExpectedBackground | None = None,
    ):
        self.terms = EventTerms(needed_keys(orders), detector, background)
        self.cells = SpeedCells(detector.q_min, detector.q_max)

        def sum_in_cells(energy: Array, used: Array) -> Array:
            """Add up the terms of the `used` events of one block, by the cell of their `energy`.

            A block is a slice of the list of events. Row i + 1 of the result holds the sums in
            cell i. Row 0 stays empty, to start the totals at 0.
            """
            cell = jnp.minimum(self.cells.position(energy).astype(jnp.int32), CELLS - 1)
            event_terms = self.terms(energy, used).T
            return jnp.zeros((CELLS + 1, event_terms.shape[1])).at[cell + 1].add(event_terms)

        in_cells = accumulate(sum_in_cells, events, detector.q_min, detector.q_max)
        if background is not None:
            expected = (self.terms.of_background() * background.counts[None]).T
            in_cells = in_cells.at[1:].add(-expected)
        self.below_edge = jnp.cumsum(in_cells, axis=0)

    def between(self, low: Float[Array, ""], high: Float[Array, ""]) -> Sums:
        """The sums over the events from `low` to `high` keV, keyed by their powers (a, b, c)."""
        below_low = interpolate_rows(self.below_edge, self.cells.position(low))
        below_high = interpolate_rows(self.below_edge, self.cells.position(high))
        return self.terms.by_key(below_high - below_low)
