"""What a study's result keeps and says of a truth that differs between its experiments."""

import dataclasses
from typing import Any, ClassVar

import numpy as np

from jaxdm.quantities.labels import parameter_of_label
from jaxdm.results.result import Result


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ResultWithTruths(Result):
    """The base of the results of simulated experiments. With one truth for all, it adds nothing.

    Attributes:
        truths: each experiment's true value of the parameters whose truth varies.
        members: each experiment's index in the ensemble, if the truth is one.
    """

    truths: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    members: np.ndarray | None = None

    _BY_LABEL: ClassVar[tuple[str, ...]] = ("truths",)

    @property
    def _truth_varies(self) -> bool:
        """Whether anything was drawn for each experiment."""
        return bool(self.truths) or self.members is not None

    def _notes_on_draws(self) -> list[str]:
        """Write the lines under the printed table that say what was drawn for each experiment."""
        if not self._truth_varies:
            return []
        drawn = list(dict.fromkeys(map(parameter_of_label, self.truths)))
        of_ensemble = []
        if self.members is not None:
            ensemble = self.setup["halo"]
            drawn.insert(0, f"a member of {ensemble['name']}")
            if ensemble["note"]:
                of_ensemble.append(ensemble["note"])
        return [f"drawn for each experiment: {', '.join(drawn)}", *of_ensemble]

    def _truth_columns(self) -> dict[str, Any]:
        """Give the columns that a table of the experiments has for what was drawn."""
        columns = {f"true {name}": values for name, values in self._with_units(self.truths).items()}
        if self.members is not None:
            columns["member"] = self.members
        return columns
