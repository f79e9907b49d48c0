"""What the halo-independent method gives, as plain data."""

import dataclasses

import numpy as np

from jaxdm.display import Table
from jaxdm.inference.summaries.fit import Interval
from jaxdm.result import Result
from jaxdm.status import Status


@dataclasses.dataclass(frozen=True, eq=False)
class EtaBand:
    """eta~ = rho sigma eta c^2 / m in 1/day at speeds `v` in km/s, with pointwise intervals.

    `lo1` to `hi1` is the 68.27% interval and `lo2` to `hi2` the 95.45% one. An upper end is
    infinite where the data give none.
    """

    v: np.ndarray
    best: np.ndarray
    lo1: np.ndarray
    hi1: np.ndarray
    lo2: np.ndarray
    hi2: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class HaloTest:
    """A halo model against the fit with none.

    Attributes:
        statistic: twice the difference of their highest ln L (no unit).
        p_value: the share of experiments from the model's best fit that give one as large.
        best: the values of that fit, and `eta` its eta~ in 1/day at speeds `v` in km/s.
    """

    statistic: float
    p_value: float
    best: dict[str, float]
    v: np.ndarray
    eta: np.ndarray


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class HaloIndependentFit(Result):
    """One experiment's eta~ with no halo model. Speeds are in km/s, masses in GeV.

    Attributes:
        eta: an `EtaBand`. `knots` and `curve` give the whole best eta~, linear between them.
        wimp_mass: as given, or the best. `parameters` has an `Interval` for a measured `mass`,
            which is open at 0 or infinity where the data do not bound it.
        masses, mass_profile: the masses tried, and how far 2 ln L lies below its peak at each.
        backgrounds: the best number of events of each free one.
        reach: the lowest and the highest speed that the detectors see at `wimp_mass`.
        ranges, weights: the edges of some ranges of speed, and an `Interval` for each one's
            share of the WIMPs in them all.
        levels: the falls of 2 ln L at 1 and 2 sigma, from so many `toys`: for `eta` and `weights`
            as rows lo1, hi1, lo2, hi2, and for a measured `mass`.
        log_likelihood, gap: ln L less that of a perfect fit, and the most that it could be higher.
        status: a `Status`.
        tests: a `HaloTest` for each model.
    """

    eta: EtaBand
    knots: np.ndarray
    curve: np.ndarray
    wimp_mass: float
    parameters: dict[str, Interval]
    masses: np.ndarray
    mass_profile: np.ndarray
    backgrounds: dict[str, float]
    reach: tuple[float, float]
    ranges: np.ndarray
    weights: list[Interval]
    levels: dict[str, np.ndarray]
    toys: int
    log_likelihood: float
    gap: float
    status: Status
    tests: dict[str, HaloTest]

    def _table(self) -> Table:
        speeds, *columns = dataclasses.astuple(self.eta)
        rows = [(k, *dataclasses.astuple(v), self.unit_of(k)) for k, v in self.parameters.items()]
        rows += [(f"eta~({v:g} km/s)", *x, "1/day") for v, *x in zip(speeds, *columns, strict=True)]
        for low, high, share in zip(self.ranges, self.ranges[1:], self.weights, strict=False):
            rows.append((f"f1, {low:g} to {high:g} km/s", *dataclasses.astuple(share), "share"))
        rows += [(name, events, *[None] * 4, "events") for name, events in self.backgrounds.items()]
        rows = [tuple("open" if cell == np.inf else cell for cell in row) for row in rows]
        notes = [
            f"{self.status.text}: ln L is within {max(self.gap, 1e-4):.1g} of its maximum",
            f"pointwise intervals, calibrated on {self.toys} simulated experiments",
            f"at {self.wimp_mass:.4g} GeV the data reach from {self.reach[0]:.0f} to "
            f"{self.reach[1]:.0f} km/s; of slower WIMPs they say nothing, so eta~ there has only "
            "a lower bound, and of faster ones only the sum",
        ]
        notes += [
            f"{name} against no model: 2 ln L is lower by {test.statistic:.3g}, "
            f"p = {test.p_value:.2g}"
            for name, test in self.tests.items()
        ]
        header = ("quantity", "best", "68% from", "68% to", "95% from", "95% to", "unit")
        return Table("Halo-independent fit", header, rows, notes)
