"""The record of what was read, chosen, set aside and changed."""

import json
from dataclasses import asdict, dataclass, field

import numpy as np
import xarray as xr

from airkrige.base.errors import warn
from airkrige.base.names import counted
from airkrige.data.coordinates.steps import format_time


@dataclass
class Account:
    """What happened to the input on its way to a network. `str(account)` is the text that `airkrige check` prints.

    Attributes
    ----------
    facts
        What was read and how, by label.
    set_aside
        Counts of the rows or readings that were not used, by reason.
    changed
        Counts of the readings that were averaged or replaced, by reason.
    notes
        Anything else worth a look.
    """

    facts: dict[str, list[str]] = field(default_factory=dict)
    set_aside: dict[str, int] = field(default_factory=dict)
    changed: dict[str, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._summary: dict[str, list[str]] = {}
        self._counts_to_warn: dict[tuple[str, str], int] = {}
        self._notes_to_warn: list[str] = []

    @classmethod
    def of(cls, network: xr.Dataset) -> "Account":
        """Return a network's account, with its size and range as they are now."""
        account = stored_account(network)
        account._summary = _summarise(network)
        return account

    def state(self, label: str, text: str) -> None:
        """Record a fact, once."""
        if text not in self.facts.setdefault(label, []):
            self.facts[label].append(text)

    def drop(self, count: int | np.integer, reason: str, *, warn: bool = True) -> None:
        """Record rows or readings that are not used."""
        self._count(self.set_aside, "Set aside", int(count), reason, warn)

    def change(self, count: int | np.integer, reason: str, *, warn: bool = True) -> None:
        """Record readings that are averaged or replaced."""
        self._count(self.changed, "Changed", int(count), reason, warn)

    def note(self, text: str, *, warn: bool = False) -> None:
        """Record a remark, once."""
        if text not in self.notes:
            self.notes.append(text)
            if warn:
                self._notes_to_warn.append(text)

    def _count(self, counts: dict[str, int], verb: str, count: int, reason: str, warn: bool) -> None:
        if count:
            counts[reason] = counts.get(reason, 0) + count
            if warn:
                self._counts_to_warn[verb, reason] = self._counts_to_warn.get((verb, reason), 0) + count

    def attach(self, network: xr.Dataset) -> xr.Dataset:
        """Return the network with this account in its attributes, and warn of what is new in it."""
        counts = [f"{verb} {counted(n, 'reading')}: {reason}." for (verb, reason), n in self._counts_to_warn.items()]
        self._counts_to_warn, notes, self._notes_to_warn = {}, self._notes_to_warn, []
        for message in counts + notes:
            warn(message)
        return network.assign_attrs(account=json.dumps(asdict(self), ensure_ascii=False))

    def lines(self) -> list[str]:
        """Return the account as lines of plain text, each of the form "Label: text"."""
        lines = [f"{label}: {_join(texts)}" for label, texts in (self.facts | self._summary).items()]
        for verb, counts in (("Set aside", self.set_aside), ("Changed", self.changed)):
            lines += [f"{verb}: {count:,} ({reason})" for reason, count in counts.items()]
        if not self.set_aside:
            lines.append("Set aside: nothing")
        return lines + [f"Note: {note}" for note in self.notes]

    def __str__(self) -> str:
        return "\n".join(self.lines())


def stored_account(dataset: xr.Dataset) -> Account:
    """Return a Dataset's account without the summary that `Account.of` adds, which needs the standard layout."""
    return Account(**json.loads(dataset.attrs.get("account") or "{}"))


def _join(texts: list[str]) -> str:
    return "; ".join(texts if len(texts) <= 6 else [*texts[:5], f"and {len(texts) - 5:,} more"])


def _summarise(network: xr.Dataset) -> dict[str, list[str]]:
    times = np.atleast_1d(network["time"].to_numpy())
    period = f"{format_time(times[0])} to {format_time(times[-1])}, step {network.attrs.get('step', 'unknown')}"
    size = f"{counted(network['station'].size, 'station')} x {counted(times.size, 'time')}"
    summary = {"Network": [f"{size}, {period}"]}
    if "value" in network:
        values = network["value"].to_numpy()
        seen = values[~np.isnan(values)]
        text = f"{seen.size:,} usable, {counted(values.size - seen.size, 'gap')}"
        if seen.size:
            units = network.attrs.get("units", "")
            text += f"; from {seen.min():g} to {seen.max():g}, median {np.median(seen):g} {units}".rstrip()
        summary["Values"] = [text]
    width, height = (np.ptp(network[axis].to_numpy()) for axis in "xy")
    summary["Extent"] = [f"{width:,.1f} km by {height:,.1f} km, CRS {network.attrs.get('crs') or 'unknown'}"]
    covariates = []
    for name, variable in network.data_vars.items():
        if name != "value":
            applies = {"fixed": "time" not in variable.dims, "categorical": variable.dtype.kind in "OU"}
            traits = [trait for trait in applies if applies[trait]]
            covariates.append(f"{name} ({', '.join(traits)})" if traits else str(name))
    return summary | {"Covariates": [", ".join(covariates) or "none"]}
