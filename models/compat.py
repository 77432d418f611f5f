"""Everything that differs between PyMC 5 with ArviZ 0.23 and PyMC 6 with ArviZ 1.

The libraries are imported on first use: they take seconds, and a saved fit predicts without them.
"""

import warnings
from collections.abc import Mapping
from contextlib import nullcontext
from importlib.metadata import version
from typing import Any
from unittest.mock import patch

import numpy as np
import xarray as xr

from airkrige.base.errors import ignore_warnings
from airkrige.base.importing import without_collecting

_OLD_ARVIZ = version("arviz").startswith("0.")


def import_pymc() -> Any:
    """Import PyMC, without the notice that ArviZ 0.23 gives of its next version."""
    with ignore_warnings(category=FutureWarning, module="arviz"), without_collecting():
        import pymc
    return pymc


def with_pullback(op: type[Any]) -> Any:
    """Let an op class that defines `pullback` work with PyTensor 2, which calls it `L_op`."""
    if version("pytensor").startswith("2."):
        op.L_op = op.pullback
    return op


def expect_object_mode() -> None:
    """Silence Numba's notice that it calls our ops through Python. Their kernels are compiled already."""
    warnings.filterwarnings("ignore", "Numba will use object mode to run (Gram|CustomDist_z_)", UserWarning)


def _statistics() -> Any:
    if _OLD_ARVIZ:
        with ignore_warnings(category=FutureWarning, module="arviz"):
            import arviz
        return arviz
    from arviz_stats.base import array_stats

    return array_stats


def inference_data(groups: Mapping[str, xr.Dataset]) -> Any:
    """Return the groups in the container that the installed ArviZ expects."""
    return _statistics().InferenceData(**groups) if _OLD_ARVIZ else xr.DataTree.from_dict(dict(groups))


def group(idata: Any, name: str) -> xr.Dataset:
    """Return one group of ArviZ data as a Dataset."""
    found = idata[name]
    return found.to_dataset() if isinstance(found, xr.DataTree) else found


def groups_of(idata: Any) -> dict[str, xr.Dataset]:
    """Return the groups of either ArviZ's container, or of a mapping, and none for anything else."""
    names = idata.children if isinstance(idata, xr.DataTree) else idata if isinstance(idata, Mapping) else []
    return {name: found for name in names if isinstance(found := group(idata, name), xr.Dataset)}


def chain_diagnostics(draws: np.ndarray) -> tuple[float, float, float]:
    """Return bulk ESS, tail ESS and rank-normalised split R-hat for one parameter's (chain, draw) array."""
    statistics = _statistics()
    # ArviZ 0.23 would take most of a second in each process to compile a variance.
    with (
        np.errstate(all="ignore"),
        patch.object(statistics.Numba, "numba_flag", False) if _OLD_ARVIZ else nullcontext(),
    ):
        tail = statistics.ess(draws, method="tail", prob=(0.05, 0.95))
        return (
            float(statistics.ess(draws, method="bulk")),
            float(tail),
            float(statistics.rhat(draws)) if len(draws) > 1 else np.nan,
        )


def pareto_k(log_weights: np.ndarray) -> float:
    """Return the shape of the upper tail of importance weights. Above 0.7 their average cannot be trusted."""
    if _OLD_ARVIZ:
        return float(_statistics().psislw(log_weights.copy())[1])
    # ArviZ 1 takes log-likelihoods here, and negates them itself.
    return float(_statistics().psislw(-log_weights)[1])
