"""The fit of a primary pollutant together with that of its secondary, which is the last covariate of its trend."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from airkrige.data.reading import names_pollutant
from airkrige.data.transforms import Transform, get_transform
from airkrige.inference.fit import Fit, FitState, settled
from airkrige.inference.prediction.member import Link
from airkrige.inference.readings import listed_suspects
from airkrige.inference.secondary import check_overlap, paired, warnings_about, with_covariate
from airkrige.inference.storage import SECONDARY, Record
from airkrige.models.catalogue import restore
from airkrige.models.covariance.terms import Covariance


class _InformedState(FitState):
    @property
    def covariate(self) -> str:
        return str(self.record.secondary)

    @cached_property
    def secondary(self) -> Fit:
        record = Record.from_stored(self.record.secondary_record or {})
        groups = {name.removeprefix(SECONDARY): data for name, data in self.groups.items() if SECONDARY in name}
        covariance = restore(record.terms) or self.covariance
        return Fit(record, groups, covariance and Covariance(*covariance.terms, similar=record.similar))

    @property
    def scales(self) -> dict[str, Transform]:
        return {self.covariate: get_transform(self.secondary.transform)}

    @property
    def links(self) -> list[Link | None]:
        name = self.covariate
        draws = self.groups["posterior"]["beta"].sel(coefficient=name) / self.trend.spread[self.trend.names.index(name)]
        # The secondary's variance is multiplied by the mean of the slope's square.
        slope = np.copysign(np.sqrt(np.mean(draws.values**2)), draws.values.mean())
        return [Link(name, float(slope), self.secondary.internal.posterior)]


class InformedFit(Fit):
    """A `Fit` that has a `secondary`."""

    _State = _InformedState
    internal: _InformedState

    def __init__(self, *state: Any) -> None:
        super().__init__(*state)
        self.secondary, self.network = self.internal.secondary, self.network.drop_vars(self.internal.covariate)

    def _taken_in(self, newer: Any, secondary: Any, options: Mapping[str, Any]) -> dict[str, xr.Dataset]:
        first, name, groups = self.internal.secondary, self.internal.covariate, {"network": self.network}
        has_own_file = secondary is not None and not names_pollutant(secondary)
        if newer is not None or not has_own_file:
            groups = super()._taken_in(newer, None, options)
        network = groups["network"]
        if secondary is not None:
            source, value = (secondary, None) if has_own_file else (newer, secondary)
            with warnings_about(name):
                sites = paired(first._sites(source, {**options, "value": value}), network)
                before, first = first.network, first.update(sites)
                # A secondary of an earlier release does not say that it drops its suspects.
                if listed_suspects(first.internal.groups.get("readings")) is None:
                    first = settled(first, before, drop=True)
        check_overlap(network, first.network, name, self.network)
        return groups | secondary_groups(first) | {"network": with_covariate(network, name, first.internal.posterior)}


def informed_by(secondary: Fit, covariate: str, primary: Fit) -> InformedFit:
    """Join the fit of a secondary to one that has it as a `covariate`."""
    state = primary.internal
    record = replace(
        state.record,
        secondary=covariate,
        secondary_record=asdict(secondary.internal.record),
        seconds=primary.seconds + secondary.seconds,
        problems=primary.problems + [f"in its secondary, {problem}" for problem in secondary.problems],
    )
    return InformedFit(record, state.groups | secondary_groups(secondary), state.covariance, state.mean)


def secondary_groups(secondary: Fit) -> dict[str, xr.Dataset]:
    """Return a fit's groups under the names that they have in the fit that it informs."""
    return {SECONDARY + name: data for name, data in secondary.internal.groups.items()}
