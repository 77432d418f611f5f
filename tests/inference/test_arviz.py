"""ArviZ takes our data as they are. Its version 1 renamed some plots, and returns them in another form."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest

import airkrige as ak
from airkrige.base.errors import collect_warnings
from airkrige.models.compat import group

OLD = az.__version__.startswith("0.")


@pytest.fixture(autouse=True)
def _close_figures():
    plt.close("all")
    yield
    plt.close("all")


def panels():
    return sum(axes.has_data() for axes in plt.gcf().axes)


@pytest.mark.parametrize(
    "plot", ["plot_trace", "plot_autocorr", "plot_density" if OLD else "plot_dist", "plot_pair", "plot_forest"]
)
def test_posterior_plots(fitted, plot):
    getattr(az, plot)(fitted.idata, var_names=["theta", "beta"])
    assert panels() >= (1 if plot == "plot_forest" else 4)


def test_predictive_plots(fitted, small):
    plot = az.plot_ppc if OLD else az.plot_ppc_dist
    prior = ak.Model("C", small).prior_predictive(60, seed=1)
    for data, name in ((fitted.posterior_predictive(thin=25, seed=1), "posterior"), (prior, "prior")):
        plot(data, group=name if OLD else f"{name}_predictive")
        assert panels() == 1
        plt.close("all")


def test_our_summary_is_arvizs(fitted):
    ours, theirs = fitted.summary(), az.summary(fitted.idata, round_to="none")
    assert list(ours.index) == list(theirs.index)
    columns = ["mean", "sd", "ess_bulk", "r_hat"]
    np.testing.assert_allclose(ours[columns], theirs[columns].astype(float), rtol=1e-3)


def test_loo_and_compare(fitted, small):
    other = ak.Model(ak.Field("site", "independent", "constant"), small).fit(seed=1, min_ess=100, progress=False)
    data = {"C": fitted.with_log_likelihood(thin=2), "sites alone": other.with_log_likelihood()}
    # With weights this even, plain importance sampling gives nearly the same sum.
    plain = -np.log(np.exp(-group(data["C"], "log_likelihood")["z"]).mean(["chain", "draw"])).sum()
    loo = az.loo(data["C"])
    assert (loo.elpd_loo if OLD else loo.elpd) == pytest.approx(float(plain), abs=0.3)
    assert list(az.compare(data).index) == ["C", "sites alone"]


@pytest.mark.parametrize(("shift", "shrink"), [(0, 1), (1, 1), (0, 0.2)])
def test_coefficients_from_another_prior_are_predicted_from_as_they_were_drawn(fitted, small, shift, shrink):
    posterior = group(fitted.idata, "posterior").copy(deep=True)
    drawn = posterior["beta"].values[..., 1]
    drawn[:] = drawn.mean() + shift * drawn.std() + shrink * (drawn - drawn.mean())
    with collect_warnings(ak.DataWarning) as caught:
        fit = ak.Model("C", small).from_idata({"posterior": posterior})
    changed = (shift, shrink) != (0, 1)
    assert any("another prior" in str(each) for each in caught) == changed
    sites = small.isel(station=[0]).assign_coords(station=["new"])
    low, high = (fit.predict(sites.assign(wind=sites.wind + step * small.wind.std())) for step in (0, 0.1))
    used = 10 * float((high.transformed_mean - low.transformed_mean).mean())
    assert used == pytest.approx(fit.summary().loc["beta[wind]", "mean"], abs=0.5 * fitted.summary().sd["beta[wind]"])
