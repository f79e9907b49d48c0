"""Where the steps of eta lie: at the speeds of the events, for each WIMP mass.

Each element of each detector asks for a fixed share of the knots, at speeds that follow from its
own recoil energies. Where one target alone sees events, another mass therefore stretches the steps
along with the events, and the likelihood stays exactly the same.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxdm.inference.likelihoods.rate_model import RateModel
from jaxdm.physics.interactions import kinematics
from jaxdm.physics.interactions.interaction import Interaction
from jaxdm.physics.nuclei.targets import isotopes

_SEEN, _GLIMPSED = 0.01, 1e-5  # of the highest acceptance
_UNFOLDINGS = 30
_MOST_AT_EVENTS, _HALF_AT = 0.6, 100  # a share of the knots, and the events that get half of it
_NARROWEST = 1e-4  # step, in ln v, which float32 still resolves
_BEYOND = (1.06, 1.15, 1.3, 1.6, 2.2, 4.0)  # times the last knot


class Footprint(NamedTuple):
    """The recoils of one element in one detector, in the table's cells within its reach.

    Attributes:
        detector: the index of the data set.
        energy: the cells' true energies in keV, and `log_width` their widths in ln E.
        events: the share of the detector's `recorded` events that comes from each cell.
        nuclei: a column of the isotopes' masses in GeV, and `shares` one of their abundances.
        claim: how many knots it asks for, relative to other footprints.
    """

    detector: int
    energy: np.ndarray
    log_width: np.ndarray
    events: np.ndarray
    recorded: float
    nuclei: np.ndarray
    shares: np.ndarray
    splitting: float
    claim: float

    def leading(self) -> "Footprint":
        """With only the most abundant isotope, so that the steps keep to its energies at any mass.

        With a splitting all are kept, since each has a lowest speed of its own.
        """
        if self.splitting:
            return self
        return self._replace(nuclei=self.nuclei[[self.shares.argmax()]], shares=np.ones((1, 1)))

    def speeds(self, wimp_mass: float, shift: float = 0.0) -> np.ndarray:
        """v_min for each isotope and cell, at `shift` cells from the centres."""
        root = np.sqrt(self.energy * np.exp(shift * self.log_width))
        elastic = np.asarray(kinematics.alpha(wimp_mass, self.nuclei)) * root
        return np.abs(elastic + np.asarray(kinematics.offset(self.splitting, self.nuclei)) / root)

    def speed_widths(self, wimp_mass: float) -> np.ndarray:
        """How far v_min moves across each cell, in km/s."""
        below, centre, above = (self.speeds(wimp_mass, shift) for shift in (-0.5, 0.0, 0.5))
        return np.abs(above - centre) + np.abs(centre - below)

    def wanted_knots(self, wimp_mass: float) -> np.ndarray:
        """The part of its `claim` that falls to each isotope and cell.

        One part follows the square root of the events' density in ln v, which resolves both their
        peak and their tail. The rest covers the reach, in steps that widen away from the events.
        """
        speeds, events = self.speeds(wimp_mass), self.shares * self.events
        shifted = speeds + 0.1 * np.average(speeds, weights=events)  # v_min may reach zero
        logs, widths = np.log(shifted), self.speed_widths(wimp_mass) / shifted
        distance = np.abs(logs - np.average(logs, weights=events))
        spread = np.sqrt(np.average(distance**2, weights=events)) + np.ptp(logs) / (
            self.recorded + 1
        )
        at_events = self.shares * np.sqrt(self.events * widths)
        in_reach = self.shares * widths / (distance + 2 * spread + _NARROWEST)
        share = _MOST_AT_EVENTS * self.recorded / (self.recorded + _HALF_AT)
        mixed = share * at_events / at_events.sum() + (1 - share) * in_reach / in_reach.sum()
        return self.claim * mixed


def make_footprints(
    rate_models: Sequence[RateModel], counts: Sequence[np.ndarray], interaction: Interaction | None
) -> list[Footprint]:
    """One for each element that scatters, from each data set's `counts` in its bins."""
    footprints, splitting = [], float(getattr(interaction, "splitting", None) or 0)
    for index, rate_model in enumerate(jax.device_get(list(rate_models))):
        recoils, matrix = rate_model.table.recoils, rate_model.rows.rows.matrix.astype(float)
        energy, log_width = recoils.energy.astype(float), 2 * recoils.spread.astype(float)
        acceptance = matrix.sum(axis=-1) / (log_width * energy)
        events, count = _unfolded(matrix, counts[index]), float(counts[index].sum())
        for element, channel in recoils.owners:
            nuclei = [nucleus for nucleus in recoils.target.nuclei if nucleus.element == element]
            scatters = np.array([interaction is None or interaction._sees(n) for n in nuclei])
            is_seen = acceptance[channel] > _SEEN * acceptance.max()
            if not (scatters.any() and is_seen.any()):
                continue
            # A light WIMP's events may all be recoils that the resolution lifts over the threshold.
            is_source = events[channel] > _SEEN * events[channel].max()
            kept = is_seen | (is_source & (acceptance[channel] > _GLIMPSED * acceptance.max()))
            _, masses, shares = isotopes(recoils.target, element)[:, scatters, None]
            footprint = Footprint(
                detector=index,
                energy=energy[channel, kept],
                log_width=log_width[channel, kept],
                events=_smoothed_shares(events[channel, kept], count),
                recorded=count,
                nuclei=masses,
                shares=shares,
                splitting=splitting,
                claim=(count + 1) ** 0.25 / len(recoils.owners),
            )
            footprints.append(footprint)
    return footprints


def _unfolded(matrix: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The recorded events that come from each channel and cell, by Richardson and Lucy's rule."""
    response = np.maximum(matrix, 0.0).reshape(-1, len(counts))
    accepted, spectrum = response.sum(axis=1), np.ones(len(response))
    for _ in range(_UNFOLDINGS):
        expected = spectrum @ response
        ratios = np.divide(counts, expected, out=np.zeros(len(counts)), where=expected > 0)
        spectrum *= response @ ratios / np.where(accepted > 0, accepted, np.inf)
    return (spectrum * accepted).reshape(matrix.shape[:2])


def _smoothed_shares(events: np.ndarray, count: float) -> np.ndarray:
    """Each cell's share, blurred so that knots do not follow single events. No events give even."""
    cells = np.arange(len(events))
    events = events + 0.01 / len(events)
    spread = np.sqrt(np.average((cells - np.average(cells, weights=events)) ** 2, weights=events))
    width = 0.4 * spread * (count + 1) ** -0.2 + len(cells) / (4 * count + 4)
    half = min(int(5 * width) + 1, len(cells))
    kernel = np.exp(-((np.arange(-half, half + 1) / width) ** 2) / 2)
    blurred = np.convolve(np.pad(events, half), kernel, mode="valid")
    return blurred / blurred.sum()


def reach_at(footprints: Sequence[Footprint], wimp_mass: float) -> tuple[float, float]:
    """The least and the greatest v_min of the recoils that some detector accepts."""
    speeds = np.concatenate([footprint.speeds(wimp_mass).ravel() for footprint in footprints])
    return speeds.min(), speeds.max()


def knots_at(
    footprints: Sequence[Footprint], wimp_mass: float, steps: int, is_plain: bool
) -> np.ndarray:
    """The edges of so many `steps`, in km/s. The first and the last take all beyond the reach.

    Unless the interaction `is_plain`, a rate depends on how much faster than that the WIMPs are,
    so several steps lie above the reach.
    """
    beyond = np.array(_BEYOND)
    if is_plain or steps < 4 * len(_BEYOND):
        beyond = np.array([2.0])
    inner = _quantiles([f.leading() for f in footprints], wimp_mass, steps - len(beyond))
    least_rise = _NARROWEST * np.arange(len(inner))
    logs = np.log(np.maximum(inner, 0.1 * inner[1]))  # the lowest cell may reach down to zero
    inner = np.exp(np.maximum.accumulate(logs - least_rise) + least_rise)
    return np.concatenate([[0.0], inner, beyond * inner[-1]])


def _quantiles(footprints: Sequence[Footprint], wimp_mass: float, count: int) -> np.ndarray:
    """Speeds that divide the wanted knots evenly, with each cell's spread over its width."""
    speeds = np.concatenate([f.speeds(wimp_mass).ravel() for f in footprints])
    widths = np.concatenate([f.speed_widths(wimp_mass).ravel() for f in footprints])
    wanted = np.concatenate([f.wanted_knots(wimp_mass).ravel() for f in footprints])
    ends = np.concatenate([speeds - widths / 2, speeds + widths / 2])
    order = np.argsort(ends)
    density = np.cumsum(np.concatenate([wanted / widths, -wanted / widths])[order])
    below = np.append(0, np.cumsum(np.maximum(density[:-1], 0) * np.diff(ends[order])))
    return np.interp(np.linspace(0, below[-1], count), below, ends[order])


def cell_widths(
    footprints: Sequence[Footprint], wimp_mass: float, knots: np.ndarray, detectors: int
) -> np.ndarray:
    """For each detector, how many steps wide its table's cells are where its events lie."""
    widest = np.zeros(detectors)
    for footprint in footprints:
        step = np.searchsorted(knots[1:-1], footprint.speeds(wimp_mass))
        in_steps = footprint.speed_widths(wimp_mass) / np.diff(knots)[step]
        mean = np.average(in_steps, weights=footprint.shares * footprint.events)
        if footprint.recorded > 0:
            widest[footprint.detector] = max(widest[footprint.detector], mean)
    return widest
