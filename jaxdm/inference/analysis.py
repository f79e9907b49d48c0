"""The whole chain on measured data: the mass from two targets if needed, then the fit."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

from jax import Array

from jaxdm.errors import InputError
from jaxdm.estimators.binning import Binning
from jaxdm.estimators.mass import MassEstimate, reconstruct_mass
from jaxdm.estimators.points import Points, reconstruct
from jaxdm.inference.halo_independent.fit import halo_independent
from jaxdm.inference.likelihoods.data_sets import DataSet
from jaxdm.inference.parameters.models import Model
from jaxdm.inference.parameters.priors import Priors
from jaxdm.inference.provenance import with_more_setup
from jaxdm.inference.solving import Data
from jaxdm.inference.summaries.comparison import Comparison, Models, compare
from jaxdm.inference.summaries.fit import Fit, fit
from jaxdm.inference.summaries.sampling import Samples, sample
from jaxdm.physics.halos.maxwellians import PAPER_V_MAX
from jaxdm.physics.interactions.interaction import Interaction
from jaxdm.results.inputs import inputs_of
from jaxdm.results.result import Interval, Result

R = TypeVar("R", Fit, Samples)
AnyResult = TypeVar("AnyResult", bound=Result)


@dataclasses.dataclass(frozen=True)
class Chain:
    """How the windowed method gets its points: `wimp_mass` in GeV, or two sets that measure it."""

    wimp_mass: float | None
    mass_data: Sequence[DataSet]
    binning: Binning
    v_max: float = PAPER_V_MAX
    mass_cuts: str = "follow"
    subtract_background: bool | None = None
    interaction: Interaction | None = None

    def mass(self) -> float | MassEstimate:
        if self.wimp_mass is not None:
            return self.wimp_mass
        return reconstruct_mass(
            [each.events for each in self.mass_data],
            [each.detector for each in self.mass_data],
            first_bin=self.binning.first_bin,
            cuts=self.mass_cuts,
            subtract_background=self.subtract_background,
            interaction=self.interaction,
        )

    def points(self, data: DataSet, mass: float | MassEstimate) -> Points:
        return reconstruct(
            data.events,
            data.detector,
            mass,
            self.binning,
            v_max=self.v_max,
            subtract_background=self.subtract_background,
            interaction=self.interaction,
        )


class Analysis:
    """Data sets with their detectors, models and priors, as `read_analysis` gives them.

    `data` holds each `DataSet` that f1 is fitted to, and `models` maps names to (model, priors).
    Units are as in `Posterior`.
    """

    def __init__(
        self,
        data: Sequence[DataSet],
        models: Models,
        chain: Chain | None,
        options: Mapping[str, Any],
    ):
        self.data, self.models = list(data), dict(models)
        self._chain, self._options = chain, dict(options)

    def fit(self, **options: Any) -> Fit:
        """Run `jaxdm.fit` with these further options. A measured mass is the parameter `mass`."""
        model, (data, mass) = self._model(), self._reduced()
        return self._with_mass(fit(data, *model, **self._options | options), mass)

    def sample(self, key: Array, **options: Any) -> Samples:
        """Run `jaxdm.sample` with these further options."""
        model, (data, mass) = self._model(), self._reduced()
        return self._with_mass(sample(key, data, *model, **self._options | options), mass)

    def compare(self, **options: Any) -> Comparison:
        """Rank the models with `jaxdm.compare`."""
        result = compare(self._reduced()[0], self.models, **self._options | options)
        return self._completed(result)

    def _model(self) -> tuple[Model, Priors]:
        if len(self.models) != 1:
            raise InputError(
                f"a fit takes one model, not {len(self.models)}: compare ranks several"
            )
        return next(iter(self.models.values()))

    def _reduced(self) -> tuple[Data, Any]:
        """What the likelihood sees, and the mass at which points were made."""
        if self._chain is None:
            return self.data, None
        (only,), chain = self.data, self._chain
        mass = chain.mass()
        return chain.points(only, mass), mass

    def _completed(self, result: AnyResult) -> AnyResult:
        """With the files that the analysis was read from, and with how its points were made."""
        chain, setup = self._chain, {}
        if chain is not None:
            setup = {"data_sets": self.data, "chain": chain, "interaction": chain.interaction}
        return with_more_setup(result, setup, inputs_of(self))

    def _with_mass(self, result: R, mass: Any) -> R:
        parameters = dict(result.parameters)
        if isinstance(mass, MassEstimate):
            parameters["mass"] = Interval(float(mass.best), float(mass.lo1), float(mass.hi1))
        return self._completed(dataclasses.replace(result, parameters=parameters))


class ModelFreeAnalysis(Analysis):
    """An analysis by the halo-independent method, which tests its models."""

    def fit(self, **options: Any) -> Any:
        """Run `jaxdm.halo_independent` with these further options."""
        result = halo_independent(self.data, models=self.models, **self._options | options)
        return self._completed(result)

    def _reduced(self) -> tuple[Data, Any]:
        raise InputError("the halo-independent method has no posterior to sample or compare: fit")

    def _model(self) -> Any:
        return self._reduced()
