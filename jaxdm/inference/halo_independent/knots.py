"""Where the steps of eta lie: at the speeds of the events, for each WIMP mass.

The halo-independent fit writes the halo's mean inverse speed eta(v) as a sum of steps, and the
knots are the speeds at which one step ends and the next begins. They are placed from each
detector's table of rates, whose cells are narrow ranges of true recoil energy. A cell's speed is
the least that a WIMP needs for that recoil, v_min.

Each element of each detector asks for a fixed share of the knots, at speeds that follow from its
own recoil energies. Where one target alone sees events, another mass therefore stretches the steps
along with the events, and the likelihood stays exactly the same. The reach is the range of v_min
that any detector sees.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxdm.inference.likelihoods.rate_model import RateModel
from jaxdm.physics.interactions import kinematics
from jaxdm.physics.interactions.interaction import Interaction
from jaxdm.physics.nuclei.targets import isotopes

_SEEN = 0.01  # a cell is seen if its chance of being recorded is over this share of the highest
_GLIMPSED = 1e-5  # or over this share, if events come from it
_UNFOLDINGS = 30  # iterations that trace the recorded events back to cells
_MOST_AT_EVENTS = 0.6  # the share of the knots that follows the events, if there are very many
_EVENTS_FOR_HALF = 100  # with so many events, half of that share does
_NARROWEST = 1e-4  # the least width of a step in ln v, which float32 still resolves
# The knots above the reach, as factors on the last knot within it.
_BEYOND_REACH = (1.06, 1.15, 1.3, 1.6, 2.2, 4.0)


class Footprint(NamedTuple):
    """The recoils of one element in one detector, in the cells that the detector can see.

    Attributes:
        data_set: the index of the detector's data set.
        energy: the cells' true energies in keV.
        log_width: the cells' widths in ln(energy).
        event_shares: the share of this element's recorded events that comes from each cell.
        recorded: the number of events that the detector recorded.
        isotope_masses, abundances: the isotopes' masses in GeV and their mass fractions.
        splitting: the mass splitting of inelastic scattering in keV, or 0.
        claim: how many knots it asks for, relative to other footprints. It grows as the fourth
            root of the detector's events, and is split evenly among the detector's elements.
    """

    data_set: int
    energy: Float[np.ndarray, "cells"]
    log_width: Float[np.ndarray, "cells"]
    event_shares: Float[np.ndarray, "cells"]
    recorded: float
    isotope_masses: Float[np.ndarray, "isotopes 1"]
    abundances: Float[np.ndarray, "isotopes 1"]
    splitting: float
    claim: float

    def of_main_isotope(self) -> "Footprint":
        """Keep only the most abundant isotope, so that the steps keep to its energies at any mass.

        With a splitting all are kept, since each has a lowest speed of its own.
        """
        if self.splitting:
            return self
        main_mass = self.isotope_masses[[self.abundances.argmax()]]
        return self._replace(isotope_masses=main_mass, abundances=np.ones((1, 1)))

    def speeds(self, wimp_mass: float, shift: float = 0.0) -> Float[np.ndarray, "isotopes cells"]:
        """v_min in km/s at the cells' centres, or at `shift` cell widths from them.

        At the recoil energy Q, for a nucleus of mass M whose reduced mass with the WIMP is mu:

            v_min / c = |M Q / mu + splitting| / sqrt(2 M Q)
        """
        root_energy = np.sqrt(self.energy * np.exp(shift * self.log_width))
        alpha = np.asarray(kinematics.alpha(wimp_mass, self.isotope_masses))
        offset = np.asarray(kinematics.offset(self.splitting, self.isotope_masses))
        return np.abs(alpha * root_energy + offset / root_energy)

    def speed_widths(self, wimp_mass: float) -> Float[np.ndarray, "isotopes cells"]:
        """How far v_min moves across each cell, in km/s. With a splitting, it may turn around."""
        below, centre, above = (self.speeds(wimp_mass, shift) for shift in (-0.5, 0.0, 0.5))
        return np.abs(above - centre) + np.abs(centre - below)

    def wanted_knots(self, wimp_mass: float) -> Float[np.ndarray, "isotopes cells"]:
        """Say how many knots each isotope's cell asks for. The result sums to the `claim`.

        One part follows the square root of the events' density in ln v, which resolves both their
        peak and their tail. Its share grows with the number of events, up to 60%. The rest covers
        all speeds that the detector sees, with a density in ln v that falls away from the events:

            1 / (distance from the events' mean ln v + 2 spread of their ln v)
        """
        speeds = self.speeds(wimp_mass)
        events = self.abundances * self.event_shares
        # v_min may reach zero, so a tenth of its mean is added before the logarithm is taken.
        shifted_speeds = speeds + 0.1 * np.average(speeds, weights=events)
        log_speeds = np.log(shifted_speeds)
        log_widths = self.speed_widths(wimp_mass) / shifted_speeds
        # A few events say little about their spread, so it is widened towards the whole range.
        distance = np.abs(log_speeds - np.average(log_speeds, weights=events))
        deviation = np.sqrt(np.average(distance**2, weights=events))
        spread = deviation + np.ptp(log_speeds) / (self.recorded + 1)

        at_events = self.abundances * np.sqrt(self.event_shares * log_widths)
        in_reach = self.abundances * log_widths / (distance + 2 * spread + _NARROWEST)
        share = _MOST_AT_EVENTS * self.recorded / (self.recorded + _EVENTS_FOR_HALF)
        mixed = share * at_events / at_events.sum() + (1 - share) * in_reach / in_reach.sum()
        return self.claim * mixed


def make_footprints(
    rate_models: Sequence[RateModel], counts: Sequence[np.ndarray], interaction: Interaction | None
) -> list[Footprint]:
    """Make a footprint for each element of each detector, if WIMPs scatter on it and it is seen.

    Args:
        rate_models: for each data set, the linear map from recoil spectra to events in its bins.
        counts: for each data set, the recorded events in those bins.
        interaction: how the WIMP scatters, or None for the default spin-independent way.
    """
    footprints = []
    for data_set, rate_model in enumerate(jax.device_get(list(rate_models))):
        footprints += _footprints_of_data_set(data_set, rate_model, counts[data_set], interaction)
    return footprints


def _footprints_of_data_set(
    data_set: int,
    rate_model: RateModel,
    counts: Float[np.ndarray, "bins"],
    interaction: Interaction | None,
) -> list[Footprint]:
    """Make the footprints of one detector's elements.

    The arguments are one data set's index and its part of those of `make_footprints`. Its
    `rate_model` has a channel for each group of elements that are measured alike, and a matrix that
    takes the spectrum in each channel and cell to the events in each bin.
    """
    assert rate_model.rows is not None
    recoils = rate_model.table.recoils
    matrix = np.asarray(rate_model.rows.rows.matrix).astype(float)
    energy = np.asarray(recoils.energy).astype(float)
    log_width = 2 * np.asarray(recoils.spread).astype(float)  # the spread is dQ / (2 Q)
    # Summed over the bins and divided by a cell's width in keV, the matrix is proportional to the
    # chance that a recoil in the cell is recorded.
    acceptance = matrix.sum(axis=-1) / (log_width * energy)
    events = _unfolded(matrix, counts)
    recorded = float(counts.sum())

    footprints = []
    for element, channel in recoils.owners:
        nuclei = [nucleus for nucleus in recoils.target.nuclei if nucleus.element == element]
        scatters = np.array([interaction is None or interaction._scatters_on(n) for n in nuclei])
        is_seen = acceptance[channel] > _SEEN * acceptance.max()
        if not (scatters.any() and is_seen.any()):
            continue
        # A light WIMP's events may all be recoils that the resolution lifts over the threshold.
        gives_events = events[channel] > _SEEN * events[channel].max()
        is_glimpsed = acceptance[channel] > _GLIMPSED * acceptance.max()
        kept = is_seen | (gives_events & is_glimpsed)
        # The rows are A, mass and mass fraction. The new last axis broadcasts against the cells.
        _, isotope_masses, abundances = isotopes(recoils.target, element)[:, scatters, None]
        footprint = Footprint(
            data_set=data_set,
            energy=energy[channel, kept],
            log_width=log_width[channel, kept],
            event_shares=_smoothed_shares(events[channel, kept], recorded),
            recorded=recorded,
            isotope_masses=isotope_masses,
            abundances=abundances,
            splitting=float(getattr(interaction, "splitting", None) or 0),
            claim=(recorded + 1) ** 0.25 / len(recoils.owners),
        )
        footprints.append(footprint)
    return footprints


def _unfolded(
    matrix: Float[np.ndarray, "channels cells bins"], counts: Float[np.ndarray, "bins"]
) -> Float[np.ndarray, "channels cells"]:
    """Estimate how many of the recorded events come from each channel and cell.

    This repeats Richardson and Lucy's rule, from a flat spectrum s. R[c, b] takes cell c to bin b:

        s[c] <- s[c] (sum over b of R[c, b] counts[b] / expected[b]) / (sum over b of R[c, b])
    """
    response = np.maximum(matrix, 0.0).reshape(-1, len(counts))
    accepted = response.sum(axis=1)
    spectrum = np.ones(len(response))
    for _ in range(_UNFOLDINGS):
        expected = spectrum @ response
        ratios = np.divide(counts, expected, out=np.zeros(len(counts)), where=expected > 0)
        spectrum *= response @ ratios / np.where(accepted > 0, accepted, np.inf)
    return (spectrum * accepted).reshape(matrix.shape[:2])


def _smoothed_shares(
    events: Float[np.ndarray, "cells"], recorded: float
) -> Float[np.ndarray, "cells"]:
    """Each cell's share of the events, blurred so that the knots do not follow single events.

    The blur is a Gaussian. For N `recorded` events, whose standard deviation is `spread` cells,
    its width in cells is:

        0.4 spread (N + 1)^(-1/5) + (number of cells) / (4 (N + 1))

    The first term is that of a kernel density estimate. The second widens the blur for few events.
    """
    cells = np.arange(len(events))
    events = events + 0.01 / len(events)  # so that the averages exist even with no events
    mean_cell = np.average(cells, weights=events)
    spread = np.sqrt(np.average((cells - mean_cell) ** 2, weights=events))
    width = 0.4 * spread * (recorded + 1) ** -0.2 + len(cells) / (4 * recorded + 4)
    half_length = min(int(5 * width) + 1, len(cells))
    kernel = np.exp(-((np.arange(-half_length, half_length + 1) / width) ** 2) / 2)
    blurred = np.convolve(np.pad(events, half_length), kernel, mode="valid")
    return blurred / blurred.sum()


def reach_at(footprints: Sequence[Footprint], wimp_mass: float) -> tuple[float, float]:
    """The reach: the least and the greatest v_min in km/s of the recoils that a detector sees."""
    speeds = np.concatenate([footprint.speeds(wimp_mass).ravel() for footprint in footprints])
    return speeds.min(), speeds.max()


def knots_at(
    footprints: Sequence[Footprint], wimp_mass: float, steps: int, *, is_plain: bool
) -> Float[np.ndarray, "knots"]:
    """The `steps` + 1 knots in km/s, from 0 upward, for a WIMP mass in GeV.

    The first step takes all WIMPs below the reach. `is_plain` says that the interaction is the
    default spin-independent one, and then one last step takes all WIMPs above the reach. With
    another interaction a rate may depend on how much faster they are, so six steps lie above the
    reach, provided that there are at least 24 in all.
    """
    beyond = np.array(_BEYOND_REACH)
    if is_plain or steps < 4 * len(_BEYOND_REACH):
        beyond = np.array([2.0])
    of_main_isotopes = [footprint.of_main_isotope() for footprint in footprints]
    inner = _knots_in_reach(of_main_isotopes, wimp_mass, steps - len(beyond))
    log_knots = np.log(np.maximum(inner, 0.1 * inner[1]))  # the lowest cell may reach down to zero
    # Push each knot up until it is at least `_NARROWEST` above the one before.
    least_rise = _NARROWEST * np.arange(len(inner))
    inner = np.exp(np.maximum.accumulate(log_knots - least_rise) + least_rise)
    return np.concatenate([[0.0], inner, beyond * inner[-1]])


def _knots_in_reach(
    footprints: Sequence[Footprint], wimp_mass: float, count: int
) -> Float[np.ndarray, "knots"]:
    """Find `count` speeds in km/s that divide the footprints' `wanted_knots` into equal parts.

    What each cell wants is spread evenly over its width in speed. The first and the last speed are
    the outer edges of all the cells.
    """
    speeds = np.concatenate([part.speeds(wimp_mass).ravel() for part in footprints])
    widths = np.concatenate([part.speed_widths(wimp_mass).ravel() for part in footprints])
    wanted = np.concatenate([part.wanted_knots(wimp_mass).ravel() for part in footprints])
    # The density of wanted knots jumps up at each cell's lower edge, and down at its upper one.
    edges = np.concatenate([speeds - widths / 2, speeds + widths / 2])
    jumps = np.concatenate([wanted / widths, -wanted / widths])
    order = np.argsort(edges)
    edges, density = edges[order], np.cumsum(jumps[order])
    wanted_below = np.append(0, np.cumsum(np.maximum(density[:-1], 0) * np.diff(edges)))
    return np.interp(np.linspace(0, wanted_below[-1], count), wanted_below, edges)


def cell_widths(
    footprints: Sequence[Footprint],
    wimp_mass: float,
    knots: Float[np.ndarray, "knots"],
    data_sets: int,
) -> Float[np.ndarray, "data_sets"]:
    """For each data set, how many steps wide its table's cells are where its events lie.

    That is the mean over an element's events, for the element where it is greatest. It is 0 for a
    data set with no events. A width near 1 or above means that the table is too coarse for the
    steps between these `knots`. `data_sets` is the number of data sets.
    """
    widest = np.zeros(data_sets)
    for footprint in footprints:
        step_of_cell = np.searchsorted(knots[1:-1], footprint.speeds(wimp_mass))
        in_steps = footprint.speed_widths(wimp_mass) / np.diff(knots)[step_of_cell]
        mean = np.average(in_steps, weights=footprint.abundances * footprint.event_shares)
        if footprint.recorded > 0:
            widest[footprint.data_set] = max(widest[footprint.data_set], mean)
    return widest
