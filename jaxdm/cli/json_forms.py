"""The JSON keys of each result. Once released, a key stays."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxdm.estimators.points import Points
from jaxdm.estimators.record import MassResult
from jaxdm.inference.halo_independent.results import HaloIndependentFit
from jaxdm.inference.summaries.comparison import Comparison
from jaxdm.inference.summaries.fit import Fit, Interval
from jaxdm.inference.summaries.sampling import Samples
from jaxdm.limits.results import Limit
from jaxdm.physics.record import Spectrum
from jaxdm.result import Result
from jaxdm.status import Status
from jaxdm.studies.halo_independent import HaloIndependentStudy
from jaxdm.studies.reproduction import Reproduction
from jaxdm.studies.results import ModelWins, Spread, StudyResult, count_failed


def json_form(result: Result) -> dict[str, Any]:
    def fields(*names: str) -> dict[str, Any]:
        return {name: getattr(result, name) for name in names}

    match result:
        case StudyResult():
            return fields("model", "experiments", "failed", "seed", "intervals") | {
                "parameters": _parameters(result, result.parameters),
                "peak": _parameters(result, {"peak": result.peak})["peak"] | {"unit": "km/s"},
            }
        case ModelWins():
            counts = {"experiments": len(result.status), "failed": count_failed(result.status)}
            return counts | fields("seed", "wins")
        case Fit():
            quality = (
                "chi2",
                "dof",
                "p_value",
                "log_evidence",
                "log_evidence_error",
                "other_peaks",
                "other_peak_depths",
            )
            found = {
                "status": result.status.text,
                "parameters": _parameters(result, result.parameters),
            }
            if result.points is not None:
                found["points"] = _points(result.points) | fields("range_weight")
            return fields("model", "intervals", "names", "covariance", *quality) | found
        case HaloIndependentFit():
            own = fields(
                "wimp_mass", "backgrounds", "reach", "toys", "seed", "log_likelihood", "gap"
            )
            tests = {
                k: {"statistic": t.statistic, "p_value": t.p_value, "best": t.best}
                for k, t in result.tests.items()
            }
            return own | {
                "status": result.status.text,
                "eta": vars(result.eta),
                "parameters": _parameters(result, result.parameters),
                "weights": {"edges": result.ranges, "shares": [*map(vars, result.weights)]},
                "tests": tests,
            }
        case HaloIndependentStudy():
            counts = fields("experiments", "failed", "seed", "eta")
            return counts | {"parameters": _parameters(result, result.parameters)}
        case Limit():
            found = fields("statistic", "cl", "parameter", "unit", "mass", "upper", "upper_events")
            more = fields("lower", "unconstrained", "p_value", "error", "seed", "power_constraint")
            found |= {name: value for name, value in more.items() if value is not None}
            found |= fields("expected", "toys") if result.expected else {}
            envelope = dict(zip(("strongest", "weakest"), result.envelope, strict=True))
            return found | (fields("halos") | {"envelope": envelope} if result.halos else {})
        case Samples():
            diagnostics = fields("model", "seed", "r_hat", "ess", "divergences")
            peaks = fields("other_peaks", "other_peak_depths")
            return diagnostics | peaks | {"parameters": _parameters(result, result.parameters)}
        case Comparison():
            each = fields("log_evidence", "error", "probability", "best", "chi2", "dof")
            rows = [
                {"model": m} | {k: v.get(m) for k, v in each.items()} for m in result.log_evidence
            ]
            return {"models": rows}
        case MassResult(estimate=mass):
            interval = Interval(float(mass.best), float(mass.lo1), float(mass.hi1))
            status = {"status": Status(int(mass.status)).text, "chi2": mass.chi2}
            return status | {"parameters": _parameters(result, {"mass": interval})}
        case Reproduction():
            return fields("experiments", "seed", "rows")
    assert isinstance(result, Spectrum)
    yearly = {} if result.amplitude is None else fields("amplitude", "peak_day")
    return fields("target", "energy", "unit", "background") | {"rate": result.signal} | yearly


def _parameters(result: Result, parameters: Mapping[str, Interval | Spread]) -> dict[str, Any]:
    def entry(name: str, found: Interval | Spread) -> dict[str, Any]:
        values = dataclasses.asdict(found) | {"distance": getattr(found, "distance", None)}
        if name == "mass" and isinstance(found, Interval):
            ends = {"below": found.lo1 == 0, "above": found.hi1 == np.inf}
            values["open"] = [side for side, is_open in ends.items() if is_open] or None
        return {k: v for k, v in values.items() if v is not None} | {"unit": result.unit_of(name)}

    return {name: entry(name, found) for name, found in parameters.items()}


def _points(points: Points) -> dict[str, Any]:
    valid = np.asarray(points.valid)
    names = ("v", "f1", "sigma", "v_low", "v_high", "shifted_energy")
    columns = {name: np.asarray(getattr(points, name))[valid] for name in names}
    return columns | {"covariance": np.asarray(points.covariance)[np.ix_(valid, valid)]}
