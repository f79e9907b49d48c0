"""Results as CSV tables, for spreadsheets and other programs."""

import csv
import dataclasses
import io
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxdm.errors import InputError
from jaxdm.estimators.points import Points
from jaxdm.estimators.record import MassResult
from jaxdm.inference.halo_independent.results import HaloIndependentFit
from jaxdm.inference.summaries.bands import Band
from jaxdm.inference.summaries.comparison import Comparison
from jaxdm.inference.summaries.fit import Fit
from jaxdm.inference.summaries.sampling import Samples
from jaxdm.inference.summaries.surfaces import Surface
from jaxdm.limits.results import Limit
from jaxdm.physics.record import Spectrum
from jaxdm.result import Result
from jaxdm.status import Status
from jaxdm.studies.halo_independent import HaloIndependentStudy
from jaxdm.studies.reproduction import STATISTICS, Reproduction
from jaxdm.studies.results import ModelWins, StudyResult

Row = dict[str, Any]
Tables = dict[str, bytes]
_BLOCK = 65536


def csv_tables(result: Any) -> Tables:
    """A result's tables as UTF-8 CSV. The main one has the key "", and the others a word."""
    if type(result) not in _EXPORTS:
        raise InputError(f"a value of type {type(result).__name__} has no CSV tables")
    return _EXPORTS[type(result)](result)


def events_file(energies: np.ndarray, dates: np.ndarray | None = None) -> bytes:
    """Energies in keV, one a line, with the digits that give back the same numbers."""
    energies = np.asarray(energies)
    if energies.ndim != 1:
        raise InputError(f"an event list has one dimension, not the shape {energies.shape}")
    line = b"%.9g\n" if energies.dtype == np.float32 else b"%r\n"
    if dates is not None:
        rows = zip(energies.tolist(), dates.astype(bytes).tolist(), strict=True)
        return b"energy_keV,date\n" + b"".join((line[:-1] + b",%sZ\n") % row for row in rows)
    blocks = (energies[i : i + _BLOCK].tolist() for i in range(0, len(energies), _BLOCK))
    return b"".join([b"energy_keV\n", *(line * len(block) % tuple(block) for block in blocks)])


def _cell(value: Any) -> str:
    if isinstance(value, str):  # a spreadsheet runs text that starts like a formula
        is_formula = value.startswith(("\t", "\r")) or value.lstrip().startswith(tuple("=+-@"))
        return f"'{value}" if is_formula else value
    if isinstance(value, int | float | np.number):
        return "" if value != value else str(value)
    return "" if value is None else _cell(str(value))


def csv_file(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> bytes:
    """One table as UTF-8 CSV. None and NaN are empty cells."""
    page = io.StringIO()
    writer = csv.writer(page)
    writer.writerow(map(_cell, header))
    writer.writerows(map(_cell, row) for row in rows)
    return page.getvalue().encode("utf-8", "backslashreplace")


def _rows(rows: Sequence[Row]) -> bytes:
    header = list(rows[0]) if rows else []
    return csv_file(header, ([row[key] for key in header] for row in rows))


def _columns(*groups: Mapping[str, Any]) -> bytes:
    """Groups of columns side by side. They stay apart, as a user's names may repeat ours."""
    columns = [np.ravel(column) for group in groups for column in group.values()]
    return csv_file((name for group in groups for name in group), zip(*columns, strict=True))


def _with_units(result: Result, columns: Mapping[str, Any]) -> Row:
    units = {name: result.unit_of(name) for name in columns}
    return {f"{k} [{units[k]}]" if units[k] else k: v for k, v in columns.items()}


def _parameters(
    result: Result, found: Iterable[tuple[str, Any]], more: Callable[[str, Any], Row]
) -> bytes:
    return _rows(
        [
            {"parameter": k, **dataclasses.asdict(v), **more(k, v), "unit": result.unit_of(k)}
            for k, v in found
        ]
    )


def _band(band: Band, **more: np.ndarray) -> bytes:
    curves = {name: getattr(band, name) for name in STATISTICS} | more
    return _columns({"v [km/s]": band.v}, {f"{name} [s/km]": f1 for name, f1 in curves.items()})


def _point_rows(points: Points) -> list[Row]:
    columns = {
        "energy [keV]": points.shifted_energy,
        **{f"{name} [km/s]": getattr(points, name) for name in ("v", "v_low", "v_high")},
        "f1 [s/km]": np.where(points.valid, points.f1, np.nan),
        "sigma [s/km]": np.where(points.valid, np.sqrt(np.diag(points.covariance)), np.nan),
    }
    rows = zip(*map(np.asarray, columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def _fitted_points(result: Fit | StudyResult) -> Tables:
    if result.points is None:
        return {}
    weight = {"range_weight": result.range_weight}
    return {"points": _rows([row | weight for row in _point_rows(result.points)])}


def _experiments(status: np.ndarray, *groups: Mapping[str, np.ndarray]) -> bytes:
    labels = {"experiment": np.arange(len(status)), "status": [Status(s).text for s in status]}
    good = status < Status.NOT_CONVERGED
    kept = ({k: np.where(good, v, np.nan) for k, v in group.items()} for group in groups)
    return _columns(labels, *kept)


def _rates(spectrum: Spectrum) -> Row:
    if spectrum.bin_names is not None:
        return spectrum._columns_of_bins()
    rates = {f"{k} [{spectrum.unit}]": getattr(spectrum, k) for k in ("signal", "background")}
    rates |= {f"amplitude [{spectrum.unit}]": spectrum.amplitude, "peak_day": spectrum.peak_day}
    return {"energy [keV]": spectrum.energy} | {k: v for k, v in rates.items() if v is not None}


def _spectrum(result: Spectrum) -> Tables:
    events = {} if result.events is None else {"events": events_file(result.events)}
    return {"": _columns(_rates(result)), **events}


def _mass(result: MassResult) -> Tables:
    found = {k: np.asarray(getattr(result.estimate, k)) for k in ("best", "lo1", "hi1", "chi2")}
    labels = {"status": Status(int(result.estimate.status)).text, "unit": "GeV"}
    points = [{"target": k} | row for k, each in result.points.items() for row in _point_rows(each)]
    main = _columns({"parameter": "mass"}, found, labels)
    return {"": main} | ({"points": _rows(points)} if points else {})


def _surface(result: Surface) -> Tables:
    grids = dict(zip(result.axes, np.meshgrid(*result.axes.values(), indexing="ij"), strict=True))
    return {"": _columns(_with_units(result, grids), {"log_posterior": result.log_posterior})}


def _fit(result: Fit) -> Tables:
    names = ("model", "intervals", "chi2", "dof", "p_value", "log_evidence", "log_evidence_error")
    quality = {name: getattr(result, name) for name in names} | {"status": result.status.text}
    main = _parameters(result, result.parameters.items(), lambda *_: {})
    tables = {"": main, "quality": _rows([quality]), "band": _band(result.band)}
    spectra = {f"spectrum_{i}": _columns(_rates(each)) for i, each in enumerate(result.spectra, 1)}
    return tables | _fitted_points(result) | spectra


def _comparison(result: Comparison) -> Tables:
    shares = result.probability
    models = [
        {"model": k, "log_evidence": v, "error": result.error[k], "probability": shares[k]}
        | ({"chi2": result.chi2[k], "dof": result.dof[k]} if result.chi2 else {})
        for k, v in result.log_evidence.items()
    ]
    best = [
        (m, k, v, result.unit_of(k)) for m in result.log_evidence for k, v in result.best[m].items()
    ]
    return {"": _rows(models), "parameters": csv_file(("model", "parameter", "best", "unit"), best)}


def _samples(result: Samples) -> Tables:
    main = _parameters(
        result,
        result.parameters.items(),
        lambda k, _: {"r_hat": result.r_hat[k], "ess": result.ess[k]},
    )
    chain, draw = np.indices(result.diverging.shape)
    labels = {"chain": chain, "draw": draw, "diverging": result.diverging.astype(int)}
    draws = _columns(labels, _with_units(result, result.draws))
    return {"": main, "band": _band(result.band), "draws": draws}


def _study(result: StudyResult) -> Tables:
    spreads = [*result.parameters.items(), ("peak", result.peak)]
    return {
        "": _parameters(result, spreads, lambda _, spread: {"distance": spread.distance}),
        "band": _band(result.band, truth=result.true_f1),
        **_fitted_points(result),
        "experiments": _experiments(
            result.status, {"rank": result.rank}, _with_units(result, result.fits)
        ),
    }


def _eta(columns: Mapping[str, np.ndarray]) -> bytes:
    units = {"v": " [km/s]", "coverage1": "", "coverage2": ""}
    return _columns({name + units.get(name, " [1/day]"): x for name, x in columns.items()})


def _halo_independent(result: HaloIndependentFit) -> Tables:
    ranges = zip(result.ranges, result.ranges[1:], result.weights, strict=False)
    profile = {"mass [GeV]": result.masses, "fall of 2 ln L": result.mass_profile}
    further = {
        "parameters": [
            {"parameter": k, **vars(v), "unit": result.unit_of(k)}
            for k, v in result.parameters.items()
        ],
        "weights": [{"from [km/s]": a, "to [km/s]": b, **vars(share)} for a, b, share in ranges],
        "tests": [
            {"model": k, "statistic": t.statistic, "p_value": t.p_value}
            for k, t in result.tests.items()
        ],
    }
    tables = {"": _eta(vars(result.eta))} | {
        key: _rows(rows) for key, rows in further.items() if rows
    }
    return tables | ({"profile": _columns(profile)} if result.parameters else {})


def _halo_independent_study(result: HaloIndependentStudy) -> Tables:
    fits = {name: values for name, values in result.fits.items() if name != "eta"}
    eta = {
        f"eta~({v:g} km/s) [1/day]": x
        for v, x in zip(result.eta["v"], result.fits["eta"].T, strict=True)
    }
    tables = {
        "": _eta(result.eta),
        "experiments": _experiments(result.status, _with_units(result, fits), eta),
    }
    spreads = _parameters(result, result.parameters.items(), lambda *_: {})
    return tables | ({"parameters": spreads} if result.parameters else {})


def _limit(result: Limit) -> Tables:
    unit = f" [{result.unit}]" * bool(result.unit)
    sizes = {name: getattr(result, name) for name in ("upper", "lower", "unconstrained", "error")}
    sizes |= {f"expected_{name}": values for name, values in result.expected.items()}
    if result.halos:
        sizes |= dict(zip(("strongest", "weakest"), result.envelope, strict=True))
    plain = {"upper_events": result.upper_events, "p_value": result.p_value}
    columns = {"mass [GeV]": result.mass} | {k + unit: v for k, v in sizes.items()} | plain
    halos = {f"upper, {name}{unit}": values for name, values in result.halos.items()}
    return {"": _columns({k: v for k, v in columns.items() if v is not None}, halos)}


def _wins(result: ModelWins) -> Tables:
    logs = {f"log_evidence_{name}": values for name, values in result.log_evidence.items()}
    main = csv_file(("model", "share_of_wins"), result.wins.items())
    return {"": main, "experiments": _experiments(result.status, logs)}


def _reproduction(result: Reproduction) -> Tables:
    def flat(row: Row) -> Row:
        labels = {k: v for k, v in row.items() if k not in (*STATISTICS, "paper", "difference")}
        cells = {f"{k} [GeV]" if k == "wimp_mass" else k: v for k, v in labels.items()}
        for k in STATISTICS:
            cells |= {k: row[k], f"{k}_paper": row["paper"][k]}
            cells[f"{k}_difference [sigma]"] = row["difference"][k]
        return cells | {"unit": result.unit_of(row["parameter"])}

    return {"": _rows([flat(row) for row in result.rows])}


_EXPORTS: dict[type, Callable[[Any], Tables]] = {
    Comparison: _comparison,
    Fit: _fit,
    HaloIndependentFit: _halo_independent,
    HaloIndependentStudy: _halo_independent_study,
    Limit: _limit,
    MassResult: _mass,
    ModelWins: _wins,
    Reproduction: _reproduction,
    Samples: _samples,
    Spectrum: _spectrum,
    StudyResult: _study,
    Surface: _surface,
}
