"""The likelihoods: beside other libraries', as networks grow, and their kernels beside BLAS. All use one core."""

from collections.abc import Iterator
from timeit import repeat

import numpy as np
from measuring import Figure, in_turns, markdown, timed
from scipy.linalg import blas, cholesky, lapack, solve_triangular
from synthetic import TRUTH

import airkrige as ak
from airkrige.base.threads import thread_map
from airkrige.inference.sampling.space import Space
from airkrige.models.catalogue import resolve
from airkrige.models.compat import import_pymc
from airkrige.models.graphs import compile_quickly, no_compiler
from airkrige.models.ops import matrices
from airkrige.models.structure import Structure

C = {"sigma2_omega": 0.126, "theta": 0.0041, "rho": 0.9, "sigma2_eps": 0.029}
A2 = {"sigma2_omega": 0.3, "theta1": 0.3, "theta2": 0.008, "sigma2_eps": 0.022}
A3 = {"sigma2_omega": 0.55, "a": 3.2, "alpha": 0.93, "c": 0.005, "gamma": 0.39, "nu": 3.4, "tau": 0.1}
A3 |= {"sigma2_eps": 0.024}

# Likelihoods that would take longer than this many seconds are not timed.
_LONGEST = 3


def likelihoods() -> Iterator[Figure]:
    """Time our likelihoods on Piemonte against other exact ones. Each pair is first checked to agree."""
    network, _ = ak.load_dataset("piemonte")
    yield _kalman(network)
    yield from _gneiting(network)
    yield from (_kronecker(network, solver) for solver in ("kronecker", "kalman"))


def _ratio(what: str, ours: float, theirs: float, target: float) -> Figure:
    measured = f"{theirs / ours:.1f} times ({ours * 1e3:.3g} ms against {theirs * 1e3:.4g} ms)"
    return Figure(what, measured, f"≥ {target:g} times", theirs / ours >= target)


def _value(model, values):
    """Return our log-likelihood as a function, from the parameters on, of readings less their mean."""
    problem = model.internal.problem
    residual, readings = problem.z - np.nanmean(problem.z), problem.observed.sum()

    def log_likelihood():
        logdet, gram = problem.structure.factor(values).gram(residual[..., None])
        return -(readings * np.log(2 * np.pi) + logdet + gram[0, 0]) / 2

    return log_likelihood, residual


def _kalman(network) -> Figure:
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    model = ak.Model("C", network, solver="kalman")
    ours, residual = _value(model, C)
    d = residual.shape[1]
    innovations = C["sigma2_omega"] * np.exp(-C["theta"] * model.internal.problem.structure.distance)
    filters = []
    # Its other settings do not apply: collapsing needs fewer states than stations, and Chandrasekhar's no gaps.
    for univariate in (False, True):
        theirs = KalmanFilter(d, d, filter_univariate=univariate)
        theirs.bind(np.asfortranarray(residual.T))
        theirs["design"], theirs["selection"], theirs["state_cov"] = np.eye(d), np.eye(d), innovations
        theirs["obs_cov"], theirs["transition"] = C["sigma2_eps"] * np.eye(d), C["rho"] * np.eye(d)
        theirs.initialize_known(np.zeros(d), innovations / (1 - C["rho"] ** 2))
        np.testing.assert_allclose(ours(), theirs.loglike(), rtol=1e-8)
        filters.append(theirs.loglike)
    seconds, *others = in_turns(ours, *filters, repeats=200)
    return _ratio("C: `kalman` against statsmodels' fastest setting", seconds, min(others), 4)


def _gneiting(network) -> Iterator[Figure]:
    model = ak.Model("A3-2", network, solver="toeplitz")
    ours, residual = _value(model, A3)
    dense = ak.Model("A3-2", network, solver="dense").internal.problem.structure
    # The dense matrix is built beforehand, so only its factorisation is timed.
    matrix, readings = dense.inputs(A3)[0].ravel()[dense.solver.lookup], residual[dense.observed]

    def theirs():
        lower = cholesky(matrix, lower=True, check_finite=False)
        white = solve_triangular(lower, readings, lower=True, check_finite=False)
        return -(len(white) * np.log(2 * np.pi) + white @ white) / 2 - np.log(lower.diagonal()).sum(), lower

    np.testing.assert_allclose(ours(), theirs()[0], rtol=1e-8)
    yield _ratio("A3: `toeplitz` against a dense Cholesky factor", *in_turns(ours, theirs, repeats=7), 12)
    target, rng = Space(model._declaration), np.random.default_rng(0)
    point = np.array([-0.6, 1.0, 2.0, -5.0, -0.4, 1.0, -2.0, -3.7])
    # Each call is at a new point, so that none reuses the last factor.
    gradient, inverse = in_turns(
        lambda: target.with_gradient(point + 0.01 * rng.standard_normal(len(point))),
        lambda: lapack.dpotri(theirs()[1], lower=True, overwrite_c=True),
        repeats=5,
    )
    yield _ratio("A3 with its gradient: `toeplitz` against a dense factor and inverse", gradient, inverse, 12)


def _kronecker(network, solver: str) -> Figure:
    pm = import_pymc()
    import pytensor
    import pytensor.tensor as pt

    from airkrige.models.ops.likelihood import Gram

    filled = network.assign(value=network.value.fillna(network.value.median()))
    problem = ak.Model("A2", filled, solver=solver).internal.problem
    residual, point = problem.z - problem.z.mean(), pt.dvector()
    values = {name: point[i] for i, name in enumerate(A2)}
    with no_compiler():
        logdet, gram = Gram(problem.structure.solver)(residual[..., None], *problem.structure.inputs(values))
        density = -(residual.size * np.log(2 * np.pi) + logdet + gram[0, 0]) / 2
        ours = compile_quickly([point], [density, pt.grad(density, point)])
    with pm.Model() as model:
        free = {name: pm.Flat(name) for name in A2}
        # PyMC's exponential kernel is exp(−r / 2ls).
        in_time = free["sigma2_omega"] * pm.gp.cov.Exponential(1, ls=0.5 / free["theta1"])
        in_space = pm.gp.cov.Exponential(2, ls=0.5 / free["theta2"])
        grids = [np.arange(len(residual), dtype=float)[:, None], problem.structure.positions]
        process = pm.gp.MarginalKron(cov_funcs=[in_time, in_space])
        process.marginal_likelihood("z", Xs=grids, y=residual.ravel(), sigma=pt.sqrt(free["sigma2_eps"]))
    density = model.logp()
    # Installed by pip, PyTensor's C back end may find no BLAS. Numba's always has one, so that is the fair rival.
    theirs = pytensor.function(model.value_vars, [density, *pt.grad(density, model.value_vars)], mode="NUMBA")
    at, rng = np.array(list(A2.values())), np.random.default_rng(0)
    # PyMC adds a little to each distance, which moves its value in the fifth digit.
    np.testing.assert_allclose(ours(at)[0], theirs(*at)[0], rtol=1e-3)
    seconds = in_turns(lambda: ours(at * rng.uniform(0.99, 1.01)), lambda: theirs(*at), repeats=30)
    return _ratio(f"A2 with its gradient, gaps filled: `{solver}` against `pm.gp.MarginalKron`", *seconds, 3)


def growth() -> str:
    """Return the milliseconds of one likelihood with ten columns, and the solver chosen, on simulated networks."""
    shapes = [(stations, 0.07) for stations in (24, 50, 100, 300)] + [(50, 0.5)]
    models, rng, rows = ("A1", "C", "D", "A3-2"), np.random.default_rng(0), []
    for stations, gaps in [*shapes, (50, None)]:
        observed = rng.random((182, stations)) >= (gaps or 0)
        if gaps is None:
            observed[np.arange(182) % 3 != 0] = False
        places, columns = rng.uniform(0, 200, (stations, 2)), rng.normal(size=(182, stations, 10))
        cells = [_cell(Structure(resolve(model), places, observed, "exact"), TRUTH[model], columns) for model in models]
        rows.append([stations, "2 days in 3" if gaps is None else f"{gaps:.0%}", *cells])
    return markdown(["stations", "gaps", *models], rows)


def _cell(structure: Structure, values: dict, columns: np.ndarray) -> str:
    solver = structure.solver
    if solver.cost().seconds > _LONGEST:
        return "not run"
    seconds = timed(lambda: structure.factor(values).gram(columns), 1 if solver.cost().seconds > 0.5 else 5)
    return f"{float(f'{seconds * 1e3:.2g}'):g} {solver.name}"


def devices() -> str:
    """Time the kernels for small matrices against BLAS and LAPACK, at the sizes of E on 84 stations."""
    rng = np.random.default_rng(0)
    panel, state, square = rng.normal(size=(16, 252)), np.zeros((252, 252), order="F"), rng.normal(size=(24, 24))
    band = np.hstack([np.eye(84) + 1, rng.normal(size=(84, 35))])
    small, turned = np.zeros((24, 24), order="F"), np.asfortranarray(band.T)

    def factor_and_solve():
        lower = lapack.dpotrf(turned[:84], lower=True, clean=False)[0]
        return blas.dtrsm(1.0, lower, turned[84:], side=1, lower=True, trans_a=True)

    jobs = {
        "the filter's update by 16 stations": (
            lambda: matrices.add_product(state.T, -1.0, panel.T, panel, True),
            lambda: blas.dsyrk(-1.0, panel.T, 1.0, state, lower=True, overwrite_c=True),
        ),
        "a band's factor, and 35 columns": (lambda: matrices.cholesky(band.copy()), factor_and_solve),
        "a product of order 24": (
            lambda: matrices.add_product(small.T, 1.0, square, square, False),
            lambda: blas.dgemm(1.0, square.T, square.T, 1.0, small, overwrite_c=True),
        ),
    }
    with thread_map(1):
        rows = [
            [name, *(f"{1e6 * min(repeat(each, number=1, repeat=2000)):.3g}" for each in both)]
            for name, both in jobs.items()
        ]
    return markdown(["work", "µs with `matrices.py`", "with BLAS"], rows)
