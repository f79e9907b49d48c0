"""Ranking halo models, or interactions, on the same data by their evidence.

A model's evidence Z is its likelihood integrated over its priors; `evidence.py` computes it.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias, Unpack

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
from jaxdm.inference.summaries.goodness import quality_at
from jaxdm.inference.summaries.options import InteractionChoice, PosteriorOptions
from jaxdm.inference.summaries.other_peaks import values_at
from jaxdm.quantities.labels import ByLabel
from jaxdm.results.csv_tables import Row, table_of_rows
from jaxdm.results.display import Table
from jaxdm.results.result import Result
from jaxdm.results.status import Status

ModelEntry: TypeAlias = tuple[Any, ...]
"""As the user gives it: (model, priors), or (model, priors, interaction)."""

Models: TypeAlias = Mapping[str, ModelEntry]
"""The models to compare, by their names."""


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Comparison(Result):
    """Models ranked by their evidence on the same data, as `compare` gives them.

    Attributes:
        log_evidence: for each model, highest first, ln of the likelihood's integral over the
            priors (no unit).
        error: the standard error of each `log_evidence`.
        best: each model's best fit, with each parameter's value in its unit.
        chi2, dof: how well each best fit describes the data, as in a `Fit`.
        units: the unit of each parameter.
    """

    log_evidence: dict[str, float]
    error: dict[str, float]
    best: dict[str, dict[str, float]]
    chi2: dict[str, float] = dataclasses.field(default_factory=dict)
    dof: dict[str, int] = dataclasses.field(default_factory=dict)
    units: dict[str, str] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        """Let each best fit give an array parameter whole, as "heights" for "heights[0]", ..."""
        object.__setattr__(self, "best", {name: ByLabel(best) for name, best in self.best.items()})

    @property
    def probability(self) -> dict[str, float]:
        """Each model's posterior probability, Z / (sum of all Z), if all were equally likely."""
        logs = np.array(list(self.log_evidence.values()))
        shares = np.exp(logs - np.logaddexp.reduce(logs))
        return dict(zip(self.log_evidence, shares.tolist(), strict=True))

    def table(self) -> Table:
        """Make the printed table, with a row for each model."""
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
        """Make the tables for CSV: the ranking, and the best `parameters` of each model."""
        columns = ["log_evidence", "error", "probability"]
        if self.chi2:  # which older files do not have
            columns += ["chi2", "dof"]
        best = [
            (model, name, value, self.unit_of(name))
            for model in self.log_evidence
            for name, value in self.best[model].items()
        ]
        parameters = Table("", ("model", "parameter", "best", "unit"), best)
        return {"": table_of_rows(self._by_model(*columns)), "parameters": parameters}

    def json_fields(self) -> dict[str, Any]:
        """Give the JSON form, which lists the `models` in the order of their evidence."""
        return {
            "models": self._by_model("log_evidence", "error", "probability", "best", "chi2", "dof")
        }

    def _by_model(self, *names: str) -> list[Row]:
        """Give a dictionary for each model, highest evidence first, for CSV and JSON.

        For the one name "error", each is like {"model": "shifted", "error": 0.02}.
        """
        columns = self._fields(*names)
        return [
            {"model": model} | {name: values.get(model) for name, values in columns.items()}
            for model in self.log_evidence
        ]


def check_models(models: Models, least: int = 2) -> Models:
    """Give `models` back if it is a mapping with at least so many well-formed entries."""
    entries = list(models.values()) if isinstance(models, Mapping) else []
    are_well_formed = all(
        isinstance(entry, tuple | list) and len(entry) in (2, 3) for entry in entries
    )
    if len(entries) < least or not are_well_formed:
        needs = "a comparison needs two or more models" if least > 1 else "give models"
        raise InputError(f"{needs}, as {{name: (model, priors)}}")
    return models


class Candidate(NamedTuple):
    """One of the models to compare, with its priors and its interaction, which may be None."""

    model: Model
    priors: Priors
    interaction: InteractionChoice


def complete_entry(entry: ModelEntry, interaction: InteractionChoice = None) -> Candidate:
    """Complete an entry of `Models`. It takes this `interaction` unless it has its own."""
    if len(entry) == 2:
        model, priors = entry
    else:
        model, priors, interaction = entry
    return Candidate(model, priors or {}, interaction)


def report_joint_priors(space: ParameterSpace, model: str) -> None:
    """Warn of a `CustomPrior` that gives one density for a whole array.

    Such a density cannot be normalized for the user, and the evidence depends on its norm. `space`
    holds the parameters and the priors of the model that the warning calls `model`.
    """
    for parameter, log_density in zip(space.parameters, space.custom, strict=True):
        if log_density is None or parameter.size == 1:
            continue
        # A density that acts on each number separately gives an array, and a joint one a number.
        result = jax.eval_shape(lambda x, of=log_density: of(value=x), np.zeros(parameter.shape))
        if result.size == 1:
            warn(
                f"the evidence of {model} holds only if you have normalized the density of its "
                f"prior for {parameter.name}, since jaxdm cannot do that for a whole array"
            )


def compare(
    data: Data,
    models: Models,
    *,
    search: Search | None = None,
    **options: Unpack[PosteriorOptions],
) -> Comparison:
    """Rank halo models, or interactions, by their Bayesian evidence on the same data.

    Args:
        data: `Points`, one `DataSet` or several, or a `Likelihood`, as in `Posterior`.
        models: two or more, as `{name: (model, priors)}`, with the units of `Posterior`. To rank
            interactions, give each entry as `(model, priors, interaction)`.
        search: a `Search`, for other settings than the default ones.
        **options: the keyword arguments of `Posterior`, which hold for all the models.

    Returns:
        A `Comparison`, with each model's evidence (no unit) and its best fit.
    """
    evidences, qualities = {}, {}
    best: dict[str, dict[str, float]] = {}
    units: dict[str, str] = {}
    for name, entry in check_models(models).items():
        model, priors, interaction = complete_entry(entry, options.get("interaction"))
        model_options = options.copy()
        model_options["interaction"] = interaction
        need_free = False  # a model whose parameters are all fixed has an evidence too
        prepared = prepare(data, model, priors, need_free, **model_options)
        posterior, peaks = solve(prepared, search)
        peak = peaks[0]
        evidences[name] = weighted_draws(posterior, peaks)
        qualities[name] = quality_at(posterior, peak, observations_of(prepared))
        best[name] = values_at(posterior.space, peak.u)
        units |= posterior.space.units
        report_joint_priors(posterior.space, name)
        if evidences[name].error > ROUGH_EVIDENCE or peak.status == Status.NOT_CONVERGED:
            warn(f"the evidence of {name} is rough and may be too low: narrow its priors")

    ranking = sorted(evidences, key=lambda name: -float(evidences[name].log))
    return Comparison(
        log_evidence={name: float(evidences[name].log) for name in ranking},
        error={name: float(evidences[name].error) for name in ranking},
        best=best,
        units=units,
        chi2={name: qualities[name].chi2 for name in ranking},
        dof={name: qualities[name].dof for name in ranking},
        **recorded({"data": data, "models": models, "precision": precision(), **options}),
    )
