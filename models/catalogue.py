"""The named models, and the paper's priors for them."""

from typing import Any, NamedTuple

from airkrige.base.errors import InputError
from airkrige.models.covariance.field import Field
from airkrige.models.covariance.gneiting import Gneiting
from airkrige.models.covariance.parameters import Prior
from airkrige.models.covariance.terms import Covariance, Term


class Named(NamedTuple):
    """A named model. `non_conjugate` counts the parameters that have no conjugate update in a Gibbs sampler."""

    covariance: Covariance
    meaning: str
    non_conjugate: int
    # Whether, by default, it learns its Box-Cox power and counts height as distance.
    adapts: bool = False
    # Whether, over a long period, it has a slow level that all stations share.
    wanders: bool = False


_PAPER_NAMES = {"theta": "theta", "rho": "rho"}
_DAILY = Field("omega", rename=_PAPER_NAMES)
_LEVEL = Field("eta", "constant", "ar1", innovation=True, rename=_PAPER_NAMES)
_THREE_SCALES = (
    Field("regional", time="ar1")
    + Field("local", time="ar1", shorter_than="theta_regional", local=True)
    + Field("site", time="constant", local=True)
)

MODELS = {
    "A1": Named(Covariance(_DAILY), "a spatial field that is fresh each day", 3),
    "A2": Named(
        Covariance(Field("omega", time="exponential", rename={"theta": "theta2", "rho": "theta1"})),
        "a field whose correlation decays separately in space and in time",
        2,
    ),
    "A3-1": Named(Covariance(Gneiting(1)), "a field in which space and time interact, with exponential decay", 7),
    "A3-2": Named(Covariance(Gneiting(2)), "a field in which space and time interact, with power-law decay", 8),
    "B": Named(_DAILY + _LEVEL, "a regional level that carries over, and a spatial field that is fresh each day", 4),
    "B-static": Named(
        Field("omega", time="constant", rename=_PAPER_NAMES) + _LEVEL,
        "a regional level that carries over, and a spatial field that never changes",
        2,
    ),
    "C": Named(
        Covariance(Field("omega", time="ar1", innovation=True, rename=_PAPER_NAMES)),
        "a spatial field that carries over from day to day",
        2,
    ),
    "D": Named(
        _THREE_SCALES,
        "a regional and a local field that carry over, and a lasting difference between sites",
        5,
        wanders=True,
    ),
    "E": Named(
        _THREE_SCALES + Field("station", "independent", "constant"),
        "Model D with a learnt power, height as distance, and a lasting effect of each site alone",
        5,
        adapts=True,
        wanders=True,
    ),
}

# The name of the slow level, the days of its memory, and the days above which a period has it.
_SLOW, _SLOW_DAYS, _LONG_DAYS = "slow", 365, 400

PAPER_MODELS = ("A1", "A2", "A3-1", "A3-2", "B", "C")


def _uniform(lower: float, upper: float) -> Prior:
    return Prior("Uniform", {"lower": lower, "upper": upper})


PAPER_PRIORS = {
    **dict.fromkeys(["sigma2_omega", "sigma2_eps", "sigma2_eta"], Prior("InverseGamma", {"alpha": 2, "beta": 1})),
    **dict.fromkeys(["theta", "theta2", "alpha", "b", "gamma", "tau"], _uniform(0, 1)),
    **dict.fromkeys(["a", "c", "nu"], _uniform(0, 10)),
    "theta1": _uniform(0.3, 3),
    "rho": _uniform(-1, 1),
    "beta": Prior("Normal", {"mu": 0, "sigma": 10}),
}


def canonical_name(name: str) -> str:
    """Return a model's name as the catalogue spells it."""
    for known in MODELS:
        if known.lower() == str(name).strip().lower():
            return known
    raise InputError(f"There is no model {name!r}. Choose among {', '.join(MODELS)}.")


def resolve(model: str | Term | Covariance, steps: int = 1, step_days: float = 1.0) -> Covariance:
    """Return the covariance of a model that is given by name, as one term, or as a sum of terms, over so many steps."""
    if isinstance(model, Term | Covariance):
        return Covariance(model) if isinstance(model, Term) else model
    named = MODELS[canonical_name(model)]
    if named.wanders and steps * step_days > _LONG_DAYS:
        # Without it, years that differ at random would pass for a trend in `day`.
        return named.covariance + Field(_SLOW, "constant", "exponential", memory=_SLOW_DAYS / step_days)
    return named.covariance


def recognise(definitions: list[dict[str, Any]]) -> Named | None:
    """Return the named model that has these terms, with or without its slow level."""
    is_slow = definitions[-1].get("name") == _SLOW and "memory" in definitions[-1]
    for named in MODELS.values():
        added = is_slow and named.wanders
        if [term.definition() for term in named.covariance.terms] == definitions[: len(definitions) - added]:
            return named._replace(non_conjugate=named.non_conjugate + added)
    return None


def restore(definitions: list[dict[str, Any]]) -> Covariance | None:
    """Make a covariance from its terms' definitions, or return None if one is a user's own code."""
    kinds: dict[str, Any] = {"field": Field, "gneiting": Gneiting}
    if any(definition["term"] not in kinds for definition in definitions):
        return None
    return Covariance(*(kinds[d["term"]](**{k: v for k, v in d.items() if k != "term"}) for d in definitions))
