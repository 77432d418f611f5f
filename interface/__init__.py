"""Bayesian space-time kriging of air quality.

The names in `__all__` are the public interface, and `__init__.pyi` lists them. Each is imported on first use, so that
the command line starts at once.
"""

from importlib import import_module
from typing import Any

import lazy_loader

from airkrige.base.importing import without_collecting

_public, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    with without_collecting():
        return import_module("importlib.metadata").version("airkrige") if name == "__version__" else _public(name)
