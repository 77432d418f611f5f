"""A plain account of which models a network's residuals point to."""

import numpy as np
import xarray as xr

from airkrige.base.errors import InputError
from airkrige.base.names import counted, listing
from airkrige.data.layout import covariate_names
from airkrige.evaluation.exploration import empirical
from airkrige.evaluation.exploration.separability import Separability, separability, standardised

# Rules of thumb: a correlation, and a share of the variance, below which a model gains little by describing it.
WEAK_CORRELATION = 0.2
SMALL_SHARE = 0.1


def findings(network: xr.Dataset, transform: str = "log") -> list[str]:
    """Return short paragraphs on the residuals' correlation in space and time, ending with the models to try."""
    residuals = empirical.trend_residuals(network, transform)
    covariates = covariate_names(network)
    scale = "readings" if transform == "none" else f"{transform} of the readings"
    trend = f"a least-squares fit on {listing(covariates)}" if covariates else "their mean, as there are no covariates"
    paragraphs = [
        f"Data: {counted(int(residuals.count()), 'reading')} from {counted(residuals.sizes['station'], 'station')}, "
        f"with {float(residuals.isnull().mean()):.0%} gaps. Residuals are the {scale} less {trend}."
    ]
    near, space = _space(residuals)
    autocorrelation, time = _time(residuals)
    paragraphs += [f"Space: {space}", f"Time: {time}"]
    share = round(empirical.lasting_share(residuals), 2)
    if np.isfinite(share):
        paragraphs.append(f"Sites: lasting differences between stations make up {share:.0%} of the residual variance.")
    check = None
    try:
        check = separability(residuals)
    except InputError as reason:
        paragraphs.append(f"Separability: not checked. {reason}")
    if check is not None:
        verdict = "The data depart from separability." if check.rejected else "No departure is evident."
        paragraphs.append(
            f"Separability: at lag {check.lag}, the correlation of stations about {check.far_km:.3g} km apart differs "
            f"from what a separable model implies by {check}. {verdict}"
        )
    return [*paragraphs, f"Models: {_advice(near, autocorrelation, share, check)}"]


def _space(residuals: xr.DataArray) -> tuple[float, str]:
    unknown = np.nan, "too few stations have readings at the same times to measure a correlation."
    residuals = standardised(residuals)
    if residuals.count("station").max() < 2:
        return unknown
    apart, masks = empirical.distance_classes(residuals, 3)
    (correlations,) = empirical.class_correlations(residuals, masks, [0])
    apart, correlations = apart[np.isfinite(correlations)], correlations[np.isfinite(correlations)]
    if not len(apart):
        return unknown
    text = f"stations about {apart[0]:.3g} km apart have a correlation of {correlations[0]:.2f}"
    if len(apart) > 1:
        text += f", and those about {apart[-1]:.3g} km apart {correlations[-1]:.2f}"
    return correlations[0], f"{text}."


def _time(residuals: xr.DataArray) -> tuple[float, str]:
    medians = empirical.autocorrelations(residuals, 7).dropna(axis=1, how="all").median()
    if medians.empty:
        return np.nan, "too few readings follow one another to measure an autocorrelation."
    lag, median = medians.index[0], medians.iloc[0]
    return median, f"the median station has an autocorrelation of {median:.2f} at lag {lag}."


def _advice(near: float, autocorrelation: float, share: float, check: Separability | None) -> str:
    if np.isnan(near) or np.isnan(autocorrelation):
        return "these data are too few to suggest one. A1 has the fewest parameters."
    sentences = []
    if near < WEAK_CORRELATION:
        sentences.append("even near stations are barely correlated, so expect little gain over the trend alone.")
    if abs(autocorrelation) < WEAK_CORRELATION:
        sentences.append("little carries over from one time to the next, so A1 may be enough.")
    elif check is not None and check.rejected and check.excess > 0:
        sentences.append("wide patterns outlast local ones, which B, A3-1, A3-2, D and E allow and A2 and C do not.")
    elif check is not None and check.rejected:
        sentences.append("local patterns outlast wide ones, which of the named models only D and E allow.")
    else:
        sentences.append("residuals persist in time, which A1 ignores, so start with the separable C or A2.")
    if share >= SMALL_SHARE:
        sentences.append("stations differ lastingly, so add a site effect (E, D or B-static) or more covariates.")
    sentences.append("for period figures, such as a yearly mean, try E or D, which allow for lasting differences.")
    sentences.append("these are hints: `airkrige compare` tests the models on stations that they have not seen.")
    return " ".join([sentences[0], *(sentence[0].upper() + sentence[1:] for sentence in sentences[1:])])
