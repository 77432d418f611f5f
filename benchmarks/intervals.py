"""Whether a composite fit of model E gives its parameters intervals of the right width.

Usage: python benchmarks/intervals.py FIT...

Each FIT is a saved composite fit of E. Everything is computed at its median, in the rough likelihood's bands, as if
there were no gaps. With H the composite likelihood's information and J the variance of its score under the whole
covariance, the posterior's variance is H⁻¹ and the estimate's true variance is the sandwich H⁻¹JH⁻¹ (Godambe).
A fit widens its draws by the same formula, summed over pairs of groups. Here the matrices are whole.
"""

import sys

import numpy as np
from measuring import markdown

import airkrige as ak
from airkrige.models.covariance.field import lagged
from airkrige.models.ops.cosine import Cosines
from airkrige.models.partition import partition
from airkrige.models.structure import GROUP, Structure

BANDS, STEP = 12, 1e-5
# The precision of the default priors, which are about this wide on the log scale.
PRIOR = 1.5**-2


def by_band(structure: Structure, cosines: Cosines, values: dict[str, float]) -> np.ndarray:
    """Return each band's covariance between stations."""
    lags, distance = np.arange(float(len(structure.observed))), structure.distance_at(values)
    total = values["sigma2_eps"] * structure.same
    for field in structure.fields:
        spectrum = cosines.weights @ lagged(field.coefficient(values), lags)
        total = total + spectrum[:, None, None] * field.in_space(values, distance, structure.same)
    return total


def rows(fit: ak.Fit) -> list[list[str]]:
    """Return each parameter's true sd, over that of the composite posterior and over that of the fit's draws."""
    problem, values = fit.internal.posterior.problem, fit.summary()["median"].to_dict()
    structure, names = problem.structure, problem.covariance.names
    cosines, linked = Cosines(len(problem.z), BANDS), np.zeros(structure.same.shape, bool)
    for group in partition(structure.positions, GROUP):
        linked[np.ix_(group, group)] = True
    S, X = by_band(structure, cosines, values), cosines.rotate(np.nan_to_num(problem.X))
    moved = [by_band(structure, cosines, values | {name: values[name] * (1 + STEP)}) for name in names]
    p, k = len(names), X.shape[2]
    H, J = np.tile(np.diag([PRIOR] * p + [0] * k), (2, 1, 1))
    for number, band in enumerate(cosines.bands):
        slopes, half = np.array([each[number] - S[number] for each in moved]) / STEP, (band.stop - band.start) / 2
        composite = np.linalg.inv(S[number] * linked)
        pulled, mixed = composite @ (slopes * linked), composite @ S[number]
        for total, A, precision in ((H, pulled, composite), (J, pulled @ mixed, mixed @ composite)):
            total[:p, :p] += half * np.tensordot(A, A, ((1, 2), (2, 1)))
            total[p:, p:] += np.tensordot(X[:, band], np.tensordot(precision, X[:, band], 1), ((0, 1), (0, 1)))
    posterior = np.linalg.inv(H)
    true_sd, sds = np.sqrt((posterior @ J @ posterior).diagonal()), fit.summary()["sd"].to_numpy()
    logs = [np.log(np.abs(fit.idata.posterior[name].values)).std() for name in names]
    ratios = true_sd / np.sqrt(posterior.diagonal()), true_sd / np.r_[logs, sds[-k:]]
    labels = [*names, *(f"beta[{name}]" for name in problem.trend.names)]
    return [[label, f"{before:.2f}", f"{after:.2f}"] for label, before, after in zip(labels, *ratios, strict=True)]


if __name__ == "__main__":
    for path in sys.argv[1:]:
        header = ["parameter", "true sd / sd before widening", "true sd / sd of the draws"]
        print(f"{path}\n\n{markdown(header, rows(ak.load_fit(path)))}\n")
