"""A map's options as the command line and a job file give them. Nothing heavy is imported here."""

from dataclasses import dataclass, fields
from typing import Annotated, Any

from cyclopts import Group, Parameter

from airkrige.applications.maps.options import Count, Draws, MapOptions
from airkrige.base.errors import InputError
from airkrige.data.options import ReadOptions

_NO_FLAG = Parameter(parse=False)


def pairs(option: str, texts: tuple[str, ...]) -> dict[str, str]:
    """Return the texts of `rename` or `set`, each NAME=VALUE, as a mapping."""
    if wrong := [text for text in texts if "=" not in text]:
        example = "altitude=elevation" if option == "rename" else "kind=traffic"
        raise InputError(f"`{option}` takes a covariate, then = and its value, as in {example}, not {wrong[0]!r}.")
    return dict(text.split("=", 1) for text in texts)


@dataclass(frozen=True)
class _GridReading(ReadOptions):
    # The map has flags of its own by these names.
    daily: Annotated[None, _NO_FLAG] = None
    start: Annotated[str | None, _NO_FLAG] = None
    end: Annotated[str | None, _NO_FLAG] = None


@dataclass(frozen=True, kw_only=True)
class MapFlags(MapOptions):
    """Every field of `MapOptions` is a flag. These are the ones whose form or default differs from Python's.

    Parameters
    ----------
    date
        Map this day alone, as in 2006-01-30, yesterday, today or tomorrow, with no period figures. Can be repeated.
    rename
        The grid's name for a covariate, as in altitude=elevation. Can be repeated.
    set
        Hold a covariate at one value in every cell, as in kind=traffic. Can be repeated. A station's kind is
        otherwise held at the background's, unless the grid or a layer has it.
    """

    date: tuple[str, ...] = ()
    where: tuple[str, ...] = ()
    rename: tuple[str, ...] = ()  # type: ignore[assignment]
    set: tuple[str, ...] = ()  # type: ignore[assignment]
    draws: Draws | None = None  # type: ignore[assignment]
    zone_cells: Count | None = None  # type: ignore[assignment]
    seed: int = 1
    mortality: str | None = None
    risk: str | None = None
    period: Annotated[None, _NO_FLAG] = None
    # --layer is among the options of reading.
    layers: Annotated[None, _NO_FLAG] = None
    reading: Annotated[_GridReading, Parameter(name="*", group=Group("Reading", sort_key=3))] = _GridReading()

    def options(self) -> MapOptions:
        """Return the flags in the form that Python takes."""
        given: dict[str, Any] = {each.name: getattr(self, each.name) for each in fields(self) if each.name != "reading"}
        given["date"] = [day for text in self.date for day in text.split(",")] or None
        given["rename"] = pairs("rename", self.rename)
        given["set"] = pairs("set", self.set)
        given |= self.reading.given()
        return MapOptions.from_keywords({name: value for name, value in given.items() if value is not None})
