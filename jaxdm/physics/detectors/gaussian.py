"""The response of a `Detector`, which measures each recoil's energy with a Gaussian resolution.

A recoil of true energy Q is measured at the energy E with the density:

    G(E, Q) = exp(-z^2 / 2) / (sqrt(2 pi) sigma),   z = (E - quenching(Q) Q) / sigma

That gives the kernel K of `response.py`, which is what one recoil adds to a rate or to a count:

    the rate at E:       K = efficiency(E) G(E, Q)
    the count in a bin:  K = integral over the bin of efficiency(E) G(E, Q) dE

Each such rate or count is a row, and `Rows` is the linear map from recoil spectra to some of them.
A channel is a part of the target that is measured in one way: one `element`, or all for None. Its
spectrum is computed at the centres of a `Grid`'s cells, which are intervals of Q. Integrals over Q
are sums over the fine cells into which those are cut. Energies are in keV.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxdm.backend.numerics import erfc, safe_ratio
from jaxdm.backend.small_matrices import dot
from jaxdm.backend.types import AnyArray, Scalar
from jaxdm.physics.detectors import background_rates, readout
from jaxdm.physics.detectors.curves import evaluate, is_constant
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.detectors.grid import Grid
from jaxdm.physics.detectors.response import AT_ONCE, Response, Rows, channels, means_in_cells
from jaxdm.physics.detectors.running_counts import RunningCounts

_NARROWEST_SIGMA = 0.9  # that a sum over fine cells resolves, in units of their width
_LEAST_QUENCHING = 1e-3  # a floor on the factor that takes a fine cell's width to measured energy

# For the integral over E, a bin is cut into parts, each with one value of the efficiency. With the
# usual number of cells, the bins share `_USUAL_PARTS`, but each gets at least a few.
_USUAL_CELLS = 128
_USUAL_PARTS = 512
_FEWEST_PARTS_PER_BIN = 4


class _Smearing(NamedTuple):
    """The distribution of the measured energy, for the recoils in each fine cell.

    A sum over fine cells cannot resolve a Gaussian that is narrower than they are. Such a one is
    widened to the width w, and a Hermite term takes the added variance away again. With phi the
    standard normal density, and z = (E - mean) / w:

        density(E) = phi(z) / w * (1 + excess (1 - z^2) / 2),   excess = 1 - (sigma / w)^2

    Its variance is sigma^2 whatever w is. For a sigma that needs no widening, it is G itself.
    """

    mean: Float[Array, "fine_cells"]
    inverse_width: Float[Array, "fine_cells"]
    excess: Float[Array, "fine_cells"]

    @property
    def reach(self) -> tuple[Array, Array]:
        """The range of measured energy that holds each mean +- `readout.SIGMAS` widths w."""
        mean, distance = jax.lax.stop_gradient((self.mean, readout.SIGMAS / self.inverse_width))
        return jnp.min(mean - distance), jnp.max(mean + distance)

    def density(self, energy: Float[Array, ""]) -> Float[Array, "fine_cells"]:
        """Return the probability per keV that a recoil is measured at this energy."""
        z = (energy - self.mean) * self.inverse_width
        return _standard_normal(z) * self.inverse_width * (1 + self.excess * (1 - z**2) / 2)

    def probability_above(self, energy: Float[Array, ""]) -> Float[Array, "fine_cells"]:
        """Return the probability that a recoil is measured above this energy.

        That is the integral of `density`:

            (erfc(z / sqrt(2)) - excess z phi(z)) / 2
        """
        z = (energy - self.mean) * self.inverse_width
        return (erfc(z / math.sqrt(2)) - self.excess * z * _standard_normal(z)) / 2


def _standard_normal(z: Array) -> Array:
    """Return phi(z), the density of a normal distribution with mean 0 and variance 1."""
    return jnp.exp(-(z**2) / 2) / math.sqrt(math.tau)


def _smearing_of(detector: Detector, element: str | None, fine: Grid) -> _Smearing:
    """Return the distribution of the measured energy for each `fine` cell of one channel.

    For a cell with the centre Q and the width dQ, it has this mean and this width:

        mean = quenching(Q) Q,   w = max(sigma(mean), 0.9 quenching(Q) dQ)
    """
    mean = readout.mean_measured(fine.centres, detector, element)
    least_true_width = _NARROWEST_SIGMA * fine.widths
    least_width = least_true_width * jnp.maximum(mean / fine.centres, _LEAST_QUENCHING)
    sigma = readout.resolution_at(mean, detector)
    inverse_width = 1 / jnp.maximum(sigma, least_width)
    return _Smearing(mean, inverse_width, excess=1 - (sigma * inverse_width) ** 2)


def _parts_per_bin(bins: int, cells: int) -> int:
    """Return into how many parts, each with one value of the efficiency, a bin is cut.

    Four times the cells give twice the parts, so a test of convergence in the cells tests both.
    """
    for_usual_cells = max(_USUAL_PARTS // bins, _FEWEST_PARTS_PER_BIN)
    return math.ceil(for_usual_cells * math.sqrt(cells / _USUAL_CELLS))


class GaussianResponse(Response):
    """The response of a detector that measures energies, with or without a resolution.

    Attributes:
        samples: None, or the result of `_integrate_density` on a grid of measured energies over the
            range, which `sampled` stores. The rates at other energies are then interpolated.
        running_counts: None, or the counts in narrow bins over the range, which `sampled_in_bins`
            stores. The counts in other bins are then interpolated.
    """

    samples: Array | None = None
    running_counts: RunningCounts | None = None

    def sampled(self, count: int) -> Response:
        """Return a response that interpolates its rates between `count` measured energies."""
        if self.detector.resolution is None:  # its rates need no integral
            return self
        energy = self._sample_grid(count).edges
        return dataclasses.replace(self, samples=self._integrate_density(energy))

    def sampled_in_bins(self, count: int) -> Response:
        """Return a response that interpolates its counts between `count` edges of narrow bins."""
        if self.detector.resolution is None:  # a spectrum's sharp end could lie inside such a bin
            return self
        edges = self._sample_grid(count).edges
        in_narrow_bins = self._integrate_bins(jnp.column_stack([edges[:-1], edges[1:]]))
        return dataclasses.replace(self, running_counts=RunningCounts.of(in_narrow_bins))

    def at(self, energy: Float[Array, "energies"]) -> Rows:
        """Make the rows for the events per keV at measured energies inside the range."""
        detector = self.detector
        efficiency = jnp.stack(
            [evaluate(detector.efficiency, energy, element) for element in channels(detector)]
        )
        recorded = self._stack_backgrounds(
            lambda background: background_rates.recorded_rate(background, energy), len(energy)
        )
        if detector.resolution is None:
            return self._unsmeared_rows(energy, efficiency, recorded)
        if self.samples is None:
            return self._make_rows(self._integrate_density(energy), efficiency, recorded)
        # The last axis of the samples counts their energies.
        positions = self._sample_grid(self.samples.shape[2]).position(energy)
        return self._make_rows(self.samples, efficiency, recorded, positions)

    def _unsmeared_rows(
        self,
        energy: Float[Array, "energies"],
        efficiency: Float[Array, "channels energies"],
        recorded: Float[Array, "backgrounds energies"],
    ) -> Rows:
        """Make the rows for the rates of a detector with no resolution, which need no matrix.

        Each measured energy E then comes from one true energy Q. With s the recoil spectrum:

            dN/dE = exposure efficiency(E) true_efficiency(Q) s(Q) dQ/dE

        `recorded` has the backgrounds on which the detector does not act, per kg day and keV.
        """
        detector = self.detector
        true_energies, factors = [], []
        backgrounds = recorded
        for element, channel_efficiency in zip(channels(detector), efficiency, strict=True):
            true, jacobian = readout.true_energy_of(energy, detector, element)
            true_efficiency = evaluate(detector.true_efficiency, true, element)
            factor = channel_efficiency * (jacobian * true_efficiency)
            backgrounds += factor[None] * self._recoil_backgrounds_at(true, element)
            true_energies.append(true)
            factors.append(factor)
        return Rows(
            matrix=None,
            positions=None,
            factor=detector.exposure * jnp.stack(factors),
            backgrounds=detector.exposure * backgrounds,
            true_energies=jnp.stack(true_energies),
        )

    def _recoil_backgrounds_at(
        self, true: Float[Array, "energies"], element: str | None
    ) -> Float[Array, "backgrounds energies"]:
        """Return each background's recoil spectrum in one channel, at the `true` energies.

        It is in events / (kg day keV), before any efficiency.
        """
        target = self.detector.target
        return self._stack_backgrounds(
            lambda background: background_rates.recoil_rate(background, target, element, true),
            len(true),
        )

    def _integrate_density(
        self, energy: Float[Array, "energies"]
    ) -> Float[Array, "channels cells_and_backgrounds energies"]:
        """Return the matrix from recoil spectra to the rates at these measured energies E.

        The exposure and efficiency(E) are left out. Each entry is:

            integral of G(E, Q) true_efficiency(Q) f(Q) dQ

        The second axis has first an entry for each cell, whose f interpolates a spectrum that is 1
        at that cell's centre and 0 at the other centres. If any background is of nuclear recoils,
        an entry follows for each background, whose f is its recoil spectrum.
        """

        def kernel(element: str | None, fine: Grid) -> Callable[[Array], Array]:
            """Return the function from one measured energy to G in a channel's fine cells."""
            return _smearing_of(self.detector, element, fine).density

        return self._integrate_kernel(kernel, energy, cost=1)

    def between(self, bins: Float[AnyArray, "bins 2"]) -> Rows:
        """Make the rows for the events between pairs of measured energies inside the range."""
        if self.running_counts is None:
            integrals = self._integrate_bins(bins)
        else:
            narrow_bins = self._sample_grid(len(self.running_counts.below))
            integrals = self.running_counts.between(narrow_bins.position(jnp.asarray(bins)))
        # More cells also give the backgrounds more nodes, so one test of convergence covers both.
        detail = max(self.grids[0].cells // _USUAL_CELLS, 1)
        recorded = self._stack_backgrounds(
            lambda background: background_rates.recorded_counts(background, bins, detail), len(bins)
        )
        no_further_factor = jnp.ones((len(self.grids), 1))  # the efficiency is in the kernel
        return self._make_rows(integrals, no_further_factor, recorded)

    def _integrate_bins(
        self, bins: Float[AnyArray, "bins 2"]
    ) -> Float[Array, "channels cells_and_backgrounds bins"]:
        """Return the matrix from recoil spectra to the counts in bins, without the exposure."""
        detector, cells = self.detector, self.grids[0].cells
        parts = 1 if is_constant(detector.efficiency) else _parts_per_bin(len(bins), cells)

        def kernel(element: str | None, fine: Grid) -> Callable[[Array], Array]:
            """Return the function from one bin's edges to K in a channel's fine cells."""
            smearing = _smearing_of(detector, element, fine)
            return functools.partial(self._probability_in_bin, element, smearing, parts)

        return self._integrate_kernel(kernel, bins, cost=parts + 1)

    def _probability_in_bin(
        self, element: str | None, smearing: _Smearing, parts: int, bin_edges: Float[Array, "2"]
    ) -> Float[Array, "fine_cells"]:
        """Return the kernel of a count: the probability of being measured in a bin, and kept.

        The bin is cut into so many `parts`, in each of which the efficiency is taken as constant.
        """
        if parts > 1:  # none is spent on energies that the channel's recoils do not reach
            bin_edges = jnp.clip(bin_edges, *smearing.reach)
        grid = self._measured_grid(bin_edges[0], bin_edges[1], parts)
        part_edges = grid.edges if parts > 1 else bin_edges
        efficiencies = means_in_cells(self.detector.efficiency, grid, element)
        return self._sum_over_parts(part_edges, efficiencies, smearing)

    def _sum_over_parts(
        self, edges: Float[Array, "edges"], efficiencies: Float[Array, "parts"], smearing: _Smearing
    ) -> Float[Array, "fine_cells"]:
        """Add up each part's efficiency times the probability of being measured in that part.

        Many parts take turns, so that no more than `AT_ONCE` probabilities are held at a time.
        """

        def sum_over(edges: Array, efficiencies: Array) -> Array:
            """Do the sum for some neighbouring parts, all at once."""
            above = self._probability_above(edges, smearing)
            return dot(efficiencies, above[:-1] - above[1:])

        parts = len(efficiencies)
        parts_per_turn = max(AT_ONCE // len(smearing.mean), 1)
        if parts <= parts_per_turn:
            return sum_over(edges, efficiencies)

        def one_turn(edge_indices: Array) -> Array:
            """Do the sum for the parts between the edges that have these indices."""
            return sum_over(edges[edge_indices], efficiencies[edge_indices[:-1]])

        # The last turn repeats the last edge, which fills it with parts of no width.
        first_edges = jnp.arange(0, parts, parts_per_turn)[:, None]
        edges_by_turn = jnp.minimum(first_edges + jnp.arange(parts_per_turn + 1), parts)
        return jax.lax.map(one_turn, edges_by_turn).sum(axis=0)

    def _probability_above(
        self, edges: Float[Array, "edges"], smearing: _Smearing
    ) -> Float[Array, "edges fine_cells"]:
        """Return the probability that a recoil in each fine cell is measured above each edge."""
        above = jax.vmap(smearing.probability_above)(edges)
        if self.detector.resolution is not None:
            return above
        # With no resolution, nothing is measured below zero, so all recoils lie above an edge at
        # zero. As such an edge rises it cuts into the first cell, whose width is twice its mean.
        # That slope is the derivative of the count by a threshold of zero.
        loss_per_kev = jnp.zeros_like(smearing.mean).at[0].set(safe_ratio(0.5, smearing.mean[0]))
        return jnp.where(edges[:, None] > 0, above, 1 - edges[:, None] * loss_per_kev[None])

    def _sample_grid(self, count: int) -> Grid:
        """Return the grid over the measured range whose edges are the `count` sample energies."""
        return self._measured_grid(self.detector.q_min, self.detector.q_max, cells=count - 1)

    def _measured_grid(self, low: Scalar, high: Scalar, cells: int) -> Grid:
        """Lay cells over measured energies. They narrow geometrically down to q_max / 10,000."""
        offset = jax.lax.stop_gradient(1e-4 * self.detector.q_max)
        return Grid.between(low, high, offset, cells)
