"""A network's review: from a fit and the options to the tables of closings, openings and areas."""

from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from airkrige.applications.design.areas import add_areas
from airkrige.applications.design.closing import close_stations
from airkrige.applications.design.context import Review
from airkrige.applications.design.opening import SEARCHED, add_openings, settle_doubt
from airkrige.applications.design.options import DesignOptions
from airkrige.applications.design.places import read_cells, read_places
from airkrige.applications.design.results import Design
from airkrige.applications.design.search import BANDS, DRAWS, Variances
from airkrige.applications.maps.figures import make_plan
from airkrige.applications.maps.inputs import open_inputs, read_areas
from airkrige.applications.maps.mapping import make_map
from airkrige.applications.maps.options import MapOptions
from airkrige.base.errors import InputError
from airkrige.base.machine import require_memory
from airkrige.base.names import counted
from airkrige.base.runtime.progress import progress_bar
from airkrige.base.threads import thread_count, thread_map
from airkrige.inference.predictive import Predictive, model_inputs

CAVEAT = (
    "A model knows nothing of siting law, of local sources, or of what else a station measures. "
    "This ranks places by statistics alone: it supports a review, and does not replace one."
)
_MEANING = "An uncertainty is an approximate standard deviation, at the stations' typical concentration."


def make_design(
    fit: Predictive, grid: Any, asked: DesignOptions, options: MapOptions, cores: int | None, progress: bool
) -> Design:
    """Review a fit's network; see `fit.design`."""
    _check(fit, asked, options)
    network, plan = fit.network, make_plan(options, fit.transform, fit.network)
    options = replace(read_areas(network, grid, options), seed=plan.seed)
    laid = any(each is not None for each in (grid, options.resolution, options.zones, options.population))
    with ExitStack() as stack:
        mapper = stack.enter_context(thread_map(thread_count(cores, np.inf)))
        review = Review(fit, asked, options, cores)
        variances = Variances(fit.internal.posteriors, asked.figure == "daily", options.noise, mapper)
        targets = read_places(review, variances, asked.sites, "site")
        candidates = read_places(review, variances, asked.candidates, "candidate")
        if laid or asked.sites is None or (asked.add and asked.candidates is None):
            review.grid = stack.enter_context(open_inputs(network, model_inputs(fit)[0], grid, options))
        needs_map = review.grid is not None and bool(options.zones or (plan.rule and asked.add))
        cells = read_cells(review, variances, needs_map) if review.grid else None
        targets, candidates = targets or cells, candidates or cells
        assert targets
        with progress_bar(f"Model {fit.name}", progress) as bar:
            bar.stage("ranking the stations")
            design = close_stations(review, variances, targets)
            if asked.add and candidates:
                bar.stage("searching for new sites")
                add_openings(review, design, variances, targets, candidates)
        if needs_map and cells:
            # The zones' own figures are not needed, and are slow to draw.
            for_map = replace(options, zones=None, daily=False, period=True)
            mapped = make_map(fit, grid, for_map, cores=cores, progress=progress)
            review.notes += mapped.attrs["notes"].splitlines()
            if options.zones:
                add_areas(review, design, mapped)
            if plan.rule and asked.add and candidates:
                of_period = Variances(fit.internal.posteriors, False, options.noise, mapper)
                design.doubt = settle_doubt(review, of_period, cells, candidates, mapped)
        elif plan.rule and asked.add:
            review.notes.append("The doubt about compliance is read from a map. Give a grid or `resolution` for it.")
    design.notes = list(dict.fromkeys([CAVEAT, *review.notes, _MEANING]))
    return design


def _check(fit: Predictive, asked: DesignOptions, options: MapOptions) -> None:
    if not (asked.close or asked.add or options.zones is not None):
        raise InputError("There is nothing to review. Give `close`, `add` or `zones`.")
    if asked.candidates is not None and not asked.add:
        raise InputError("`candidates` are places for new stations. Say how many with `add`.")
    if asked.close >= (d := int(fit.network["value"].notnull().any("time").sum())):
        raise InputError(f"`close` is {asked.close}, and the fit has {counted(d, 'station')}. Leave at least one open.")
    if any(link is not None for link in fit.internal.links):
        raise InputError("This fit draws on a second pollutant's network, which a review ignores. Fit it without one.")
    matrices = DRAWS * (BANDS if asked.figure == "daily" else 1)
    size = matrices * (48.0 * d**2 + 4.0 * SEARCHED**2 * bool(asked.add))
    require_memory(size, f"Reviewing {d:,} stations", "Fit one region at a time, or give `figure='period'`.")
