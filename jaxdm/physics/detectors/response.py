"""A detector as a matrix, from the spectrum in true recoil energy to what is recorded.

A row is one number that the detector records: the events per keV at one measured energy, or the
events in one bin. A channel is a part of the target that is measured in one way: all of it, or one
element if the efficiencies or the quenching differ between elements. With s(Q) a channel's recoil
spectrum in events / (kg day keV), and Q the true energy in keV:

    row = exposure * sum over channels of integral of K(row, Q) true_efficiency(Q) s(Q) dQ

The kernel K is what one recoil of the energy Q adds to the row. Each kind of detector has its own,
in `gaussian.py` and `matrix.py`.

The spectrum is smooth, so it is computed only at the centres of a `Grid`'s cells, which are
intervals of Q, and is interpolated between them. All else, which may have steps or be narrower than
a cell, is integrated once against that interpolation, in the fine cells into which each cell is
cut. That leaves a matrix that does not depend on the halo, the WIMP or how it scatters:

    row = exposure * sum over channels and cells of matrix[channel, cell, row] s[channel, cell]
"""

import abc
import functools
import math
from collections.abc import Callable
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxdm.backend.numerics import interpolate_rows, vectorized
from jaxdm.backend.small_matrices import dot
from jaxdm.backend.types import AnyArray, Scalar
from jaxdm.physics.detectors import background_rates
from jaxdm.physics.detectors.backgrounds import Background
from jaxdm.physics.detectors.curves import AnyCurve, evaluate, is_constant, is_per_element
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.detectors.grid import Grid
from jaxdm.physics.detectors.readout import Span

AT_ONCE = 2**20
"""How many values of a kernel are computed at a time, so that they fit a processor's cache."""

Kernel: TypeAlias = Callable[[str | None, Grid], Callable[[Array], Array]]
"""The kernel K, in two steps: `kernel(element, fine_grid)(row)` is K in each fine cell.

The first call prepares one channel. What describes a row, such as its energy, is up to the kernel.
"""

_STEP_BITS = 9  # that are kept of the mantissa of a grid's step


def channels(detector: Detector) -> tuple[str | None, ...]:
    """Return the symbol of each element, or only None if all the elements are measured alike."""
    curves = (detector.efficiency, detector.true_efficiency, detector.quenching)
    if any(map(is_per_element, curves)):
        return detector.target.elements
    return (None,)


def true_grid(
    span: Span, cells: int, softest: Scalar | None = None, even_within: Scalar = math.inf
) -> Grid:
    """Lay cells over a span of true energies, narrowing geometrically towards its low end.

    They stop narrowing at an eighth of the threshold or of the `softest` endpoint, whichever is
    higher, since no spectrum needs them below that. `softest` is first clipped to between a
    millionth and an eighth of the span's high end.

    Args:
        span: the true energies that the detector can record, from `low` to `high` in keV. Its
            `threshold` is the lowest that is recorded without the help of the resolution.
        cells: the number of cells.
        softest: the energy in keV at which the softest spectrum of interest ends. By default it
            falls with the square of `cells`: it is 0.3% of the span's high end for 128.
        even_within: if given, the cells go on narrowing until they are within so many keV of the
            span's low end. That resolves a sliver of a spectrum just above a threshold.
    """
    if softest is None:
        softest = span.high * 8 * (2.56 / cells) ** 2
    softest = jnp.clip(softest, 1e-6 * span.high, span.high / 8)
    # The cells have equal widths in ln(Q + offset), so they are about even over the first
    # `span.low + offset` keV of the span.
    offset = jnp.maximum(span.threshold, softest) / 8
    offset = jnp.minimum(offset, even_within - span.low)
    grid = Grid.between(span.low, span.high, jax.lax.stop_gradient(offset), cells)
    # A step of few bits has exact multiples, which keeps the fine cells even in float32. It is
    # rounded upwards, so that the cells still cover the span.
    raised_step = grid.step * (1 + 2**-_STEP_BITS)
    step = jax.lax.reduce_precision(raised_step, exponent_bits=8, mantissa_bits=_STEP_BITS)
    return Grid(grid.low, grid.offset, step, cells)


def means_in_cells(
    curve: AnyCurve, grid: Grid, element: str | None, ends: tuple[Scalar, Scalar] | None = None
) -> Float[Array, "cells"]:
    """Average a curve, which may have steps, over each cell of a grid, as `Grid.means` does.

    Beyond any `ends` in keV, the curve keeps the values that it has at them.
    """
    if is_constant(curve):
        return evaluate(curve, grid.centres, element)

    def values_at(energy: Array) -> Array:
        if ends is not None:
            energy = jnp.clip(energy, *ends)
        return evaluate(curve, energy, element)

    return grid.means(values_at)


class Rows(eqx.Module):
    """The linear map from recoil spectra to some rows, and the backgrounds in those rows.

    The rows are in events per keV at measured energies, or in events in bins.

    Attributes:
        matrix: the weight of each cell's recoil rate in each row. It is None for the rates of a
            detector with no resolution, each of which needs the spectrum at one true energy only.
        true_energies: those true energies in keV, if there is no matrix.
        positions: None if the matrix was made for these very rows. Otherwise it was made for a
            grid of measured energies, and these are the rows' fractional indices on that grid.
        factor: what multiplies each channel's result: the exposure in kg day, and any efficiency
            or Jacobian that is not in the matrix.
        backgrounds: what each background adds to each row.
    """

    matrix: Float[Array, "channels cells _rows_or_samples"] | None
    true_energies: Float[Array, "channels rows"] | None
    positions: Float[Array, "rows"] | None
    factor: Float[Array, "channels #rows"]
    backgrounds: Float[Array, "backgrounds rows"]

    def __call__(self, spectra: Float[Array, "channels energies"]) -> Float[Array, "rows"]:
        """Return the signal in each row, without the backgrounds, and clipped at zero.

        `spectra` are in events / (kg day keV), at the cells' centres or at the `true_energies`.
        """
        by_channel = spectra
        if self.matrix is not None:
            pairs = zip(spectra, self.matrix, strict=True)
            products = jnp.stack([dot(spectrum, matrix) for spectrum, matrix in pairs])
            by_channel = _at_positions(products, self.positions)
        # Interpolation can overshoot zero next to an endpoint.
        return jnp.maximum(jnp.sum(self.factor * by_channel, axis=0), 0.0)


def _at_positions(
    values: Float[Array, "*batch samples"], positions: Float[Array, "rows"] | None
) -> Float[Array, "*batch rows"]:
    """Interpolate linearly along the last axis at fractional indices, unless there are none."""
    if positions is None:
        return values

    def interpolate(samples: Array) -> Array:
        return interpolate_rows(samples, positions)

    return jnp.vectorize(interpolate, signature="(samples)->(rows)")(values)


class Response(eqx.Module):
    """A detector with cells of true energy, which makes the `Rows` for any energies or bins.

    Each kind of detector has its own subclass, which supplies the kernel.

    Attributes:
        detector: the user's description.
        grids: the cells of each of the detector's `channels`.
        wide_grids: if the `grids` hold only the energies of one signal, these have as many cells
            over all that can be recorded. Backgrounds of recoils are integrated on them.
    """

    detector: Detector
    grids: tuple[Grid, ...]
    wide_grids: tuple[Grid, ...] | None = None

    @abc.abstractmethod
    def at(self, energy: Array) -> Rows:
        """Make the rows for the events per keV at measured energies in keV, inside the range."""

    @abc.abstractmethod
    def between(self, bins: AnyArray) -> Rows:
        """Make the rows for the events between pairs of edges inside the detector's range.

        The edges are in keV or, for a `BinnedDetector`, count its own bins.
        """

    def sampled(self, count: int) -> "Response":
        """Return a response that interpolates its rates between `count` energies, if that helps.

        It is then quicker for more events than that, or for many experiments. By default nothing
        changes, and a subclass whose rates need an integral overrides this.
        """
        return self

    def sampled_in_bins(self, count: int) -> "Response":
        """Return a response that interpolates its counts between `count` edges, if that helps.

        It is then quicker for many experiments whose bins differ. By default nothing changes.
        """
        return self

    def _integrate_kernel(
        self, kernel: Kernel, rows: Float[AnyArray, "rows ..."], cost: int
    ) -> Float[Array, "channels cells_and_backgrounds rows"]:
        """Compute the matrix, and what the backgrounds of recoils add to each row.

        Args:
            kernel: the kernel K.
            rows: what the kernel needs to know of each row.
            cost: how many numbers the kernel computes for one row and one fine cell. It sets how
                many rows are computed at a time.

        Returns:
            Along the second axis, first the matrix's cells. If any background has recoils, one
            more entry follows for each background: the integral of the kernel with its spectrum.
        """
        on_grids = self._integrate_on(self.grids, kernel, rows, cost)
        if self.wide_grids is None or not self._has_recoil_backgrounds:
            return on_grids
        on_wide_grids = self._integrate_on(self.wide_grids, kernel, rows, cost)
        cells = self.grids[0].cells
        return jnp.concatenate([on_grids[:, :cells], on_wide_grids[:, cells:]], axis=1)

    def _integrate_on(
        self, grids: tuple[Grid, ...], kernel: Kernel, rows: AnyArray, cost: int
    ) -> Array:
        """Integrate the kernel over the true energy Q, on one of the `grids` for each channel.

        The arguments and the result's axes are those of `_integrate_kernel`. Each entry is:

            integral of K(row, Q) true_efficiency(Q) f(Q) dQ

        For a cell, f is the interpolation of a spectrum that is 1 at that cell's centre and 0 at
        the other centres. For a background, f is its recoil spectrum.
        """

        def of_channel(element: str | None, grid: Grid) -> Array:
            """Return one channel's integrals, with the rows along the last axis."""
            fine = grid.fine
            kernel_of_row = kernel(element, fine)
            accepted_widths = self._accepted_widths(fine, element)
            background_spectra = self._recoil_background_means(fine, element)

            def of_row(row: Array) -> Array:
                """Return one row's weight for each cell, and then any backgrounds' integrals."""
                fine_weights = kernel_of_row(row) * accepted_widths
                cell_weights = grid.coarsened(fine_weights)
                of_backgrounds = [dot(spectrum, fine_weights) for spectrum in background_spectra]
                return jnp.hstack([cell_weights, *of_backgrounds])

            rows_at_once = max(AT_ONCE // (cost * fine.cells), 1)
            return vectorized(of_row, rows, rows_at_once).T

        pairs = zip(channels(self.detector), grids, strict=False)
        return jnp.stack([of_channel(element, grid) for element, grid in pairs])

    def _accepted_widths(self, fine: Grid, element: str | None) -> Float[Array, "fine_cells"]:
        """Return true_efficiency(Q) dQ for each fine cell, in keV."""
        detector = self.detector
        ends = None
        if detector.resolution is None and detector.quenching is None:
            # True energies are then the measured ones, so a tabulated efficiency may drop to zero
            # where the range ends. The kernel makes that cut already, and it must not be made
            # twice, so the efficiency keeps its end values.
            ends = (detector.q_min, detector.q_max)
        return fine.widths * means_in_cells(detector.true_efficiency, fine, element, ends)

    def _recoil_background_means(self, fine: Grid, element: str | None) -> list[Array]:
        """Return each background's recoil spectrum in the fine cells, or [] if none has one."""
        if not self._has_recoil_backgrounds:
            return []
        target = self.detector.target
        return [
            fine.means(functools.partial(background_rates.recoil_rate, background, target, element))
            for background in self.detector._backgrounds.values()
        ]

    def _make_rows(
        self,
        integrals: Float[Array, "channels cells_and_backgrounds _rows_or_samples"],
        efficiency: Float[Array, "channels #rows"],
        recorded: Float[Array, "backgrounds rows"],
        positions: Float[Array, "rows"] | None = None,
    ) -> Rows:
        """Put `Rows` with a matrix together, and multiply them by the exposure.

        Args:
            integrals: the result of `_integrate_kernel`.
            efficiency: any factor on each channel's rows that the kernel left out.
            recorded: the backgrounds on which the detector does not act, per kg day.
            positions: as in `Rows`.
        """
        cells, exposure = self.grids[0].cells, self.detector.exposure
        backgrounds = recorded
        if self._has_recoil_backgrounds:
            of_recoils = _at_positions(integrals[:, cells:], positions)
            backgrounds = recorded + jnp.sum(efficiency[:, None] * of_recoils, axis=0)
        return Rows(
            matrix=integrals[:, :cells],
            true_energies=None,
            positions=positions,
            factor=exposure * efficiency,
            backgrounds=exposure * backgrounds,
        )

    @property
    def _has_recoil_backgrounds(self) -> bool:
        """Whether any background holds a `RecoilSpectrum`."""
        return any(map(background_rates.recoil_terms, self.detector._backgrounds.values()))

    def _stack_backgrounds(
        self, values_of: Callable[[Background], Array], row_count: int
    ) -> Float[Array, "backgrounds rows"]:
        """Stack `values_of(background)` for all the detector's backgrounds, which may be none."""
        if not self.detector._backgrounds:
            return jnp.zeros((0, row_count))
        return jnp.stack([values_of(entry) for entry in self.detector._backgrounds.values()])
