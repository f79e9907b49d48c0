"""Ranking halo models on the same data by their evidence."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxdm.backend.precision import precision
from jaxdm.errors import InputError, warn
from jaxdm.inference.parameters.models import Model
from jaxdm.inference.parameters.priors import Priors
from jaxdm.inference.parameters.space import ParameterSpace
from jaxdm.inference.provenance import recorded
from jaxdm.inference.search.peak import Search
from jaxdm.inference.solving import Data, observations_of, prepare, solve
from jaxdm.inference.summaries.evidence import weighted_draws
from jaxdm.inference.summaries.fit import ROUGH_EVIDENCE
from jaxdm.inference.summaries.goodness import quality
from jaxdm.inference.summaries.other_peaks import values_at
from jaxdm.quantities.labels import ByLabel
from jaxdm.results.csv_tables import Row, of_rows
from jaxdm.results.display import Table
from jaxdm.results.result import Result
from jaxdm.results.status import Status

Models = Mapping[str, tuple[Any, ...]]
"""Names to a model, its priors and, if it has one of its own, an interaction."""


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Comparison(Result):
    """Each model's `log_evidence` (no unit), highest first, with its `error` and `best` fit.

    `chi2` and `dof` say how well that fit describes the data, as in a `Fit`.
    """

    log_evidence: dict[str, float]
    error: dict[str, float]
    best: dict[str, dict[str, float]]
    chi2: dict[str, float] = dataclasses.field(default_factory=dict)
    dof: dict[str, int] = dataclasses.field(default_factory=dict)
    units: dict[str, str] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "best", {name: ByLabel(best) for name, best in self.best.items()})

    @property
    def probability(self) -> dict[str, float]:
        """Each model's posterior probability, if all were equally likely before."""
        logs = np.array([*self.log_evidence.values()])
        shares = np.exp(logs - np.logaddexp.reduce(logs))
        return dict(zip(self.log_evidence, shares.tolist(), strict=True))

    def table(self) -> Table:
        highest = max(self.log_evidence.values())
        rows = [
            (
                name,
                value - highest,
                self.error[name],
                self.probability[name],
                len(self.best[name]),
                self.chi2.get(name),
                self.dof.get(name),
            )
            for name, value in self.log_evidence.items()
        ]
        header = (
            "model",
            "ln(Z / highest Z)",
            "error",
            "probability",
            "free parameters",
            "chi^2",
            "dof",
        )
        return Table("Models by evidence", header, rows, ["the evidence depends on the priors"])

    def csv_tables(self) -> dict[str, Table]:
        columns = ["log_evidence", "error", "probability"]
        if self.chi2:  # which older files do not have
            columns += ["chi2", "dof"]
        best = [
            (model, name, value, self.unit_of(name))
            for model in self.log_evidence
            for name, value in self.best[model].items()
        ]
        parameters = Table("", ("model", "parameter", "best", "unit"), best)
        return {"": of_rows(self._by_model(*columns)), "parameters": parameters}

    def json_fields(self) -> dict[str, Any]:
        return {
            "models": self._by_model("log_evidence", "error", "probability", "best", "chi2", "dof")
        }

    def _by_model(self, *names: str) -> list[Row]:
        columns = self._fields(*names)
        return [
            {"model": model} | {name: values.get(model) for name, values in columns.items()}
            for model in self.log_evidence
        ]


def check_models(models: Models, least: int = 2) -> Models:
    pairs = list(models.values()) if isinstance(models, Mapping) else []
    if len(pairs) < least or not all(
        isinstance(p, tuple | list) and len(p) in (2, 3) for p in pairs
    ):
        needs = "a comparison needs two or more models" if least > 1 else "give models"
        raise InputError(f"{needs}, as {{name: (model, priors)}}")
    return models


def unpacked(entry: tuple[Any, ...], interaction: Any = None) -> tuple[Model, Priors, Any]:
    """One of `Models`, with the `interaction` of those that have none."""
    model, priors, *own = entry
    return model, priors or {}, own[0] if own else interaction


def report_joint_priors(space: ParameterSpace, model: str) -> None:
    """Warn of a `CustomPrior` that gives one density for a whole array."""
    for parameter, custom in zip(space.parameters, space.custom, strict=True):
        if custom is None or parameter.size == 1:
            continue
        if jax.eval_shape(lambda x, f=custom: f(value=x), np.zeros(parameter.shape)).size == 1:
            warn(
                f"the evidence of {model} holds only if you have normalized the density of its "
                f"prior for {parameter.name}, since jaxdm cannot do that for a whole array"
            )


def compare(
    data: Data, models: Models, *, search: Search | None = None, **options: Any
) -> Comparison:
    """Rank `models`, a name to (model, priors), by their evidence. Units are as in `Posterior`.

    To rank interactions, give each as the third of (model, priors, interaction).
    """
    found, fits = {}, {}
    best: dict[str, dict[str, float]] = {}
    units: dict[str, str] = {}
    for name, entry in check_models(models).items():
        model, priors, interaction = unpacked(entry, options.get("interaction"))
        prepared = prepare(data, model, priors, False, **options | {"interaction": interaction})
        problem, peaks = solve(prepared, search)
        peak, found[name] = peaks[0], weighted_draws(problem, peaks)
        fits[name] = quality(problem, peak.u, observations_of(prepared))
        best[name] = values_at(problem.space, peak.u)
        units |= problem.space.units
        report_joint_priors(problem.space, name)
        if found[name].error > ROUGH_EVIDENCE or peak.status == Status.NOT_CONVERGED:
            warn(f"the evidence of {name} is rough and may be too low: narrow its priors")
    order = sorted(found, key=lambda name: -float(found[name].log))
    return Comparison(
        log_evidence={name: float(found[name].log) for name in order},
        error={name: float(found[name].error) for name in order},
        best=best,
        units=units,
        chi2={name: fits[name]["chi2"] for name in order},
        dof={name: fits[name]["dof"] for name in order},
        **recorded({"data": data, "models": models, "precision": precision(), **options}),
    )
