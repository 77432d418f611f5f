"""The vector kernel of period figures, against sorting and the library's power in double precision."""

import numpy as np
import pytest
from grids import as_sites, multiplied_out, quick_fit, small_grid
from synthetic import simulated_network

from airkrige.applications.maps.figures import Plan, drawn_statistics, statistics
from airkrige.applications.maps.reduction import reduce_pairs
from airkrige.data.grids.times import Period
from airkrige.data.transforms import Transform


@pytest.mark.parametrize("power", [0.0, 0.02, 0.26, 0.5, 1.0])
@pytest.mark.parametrize("seed", range(12))
def test_the_kernel_gives_what_sorting_does(power, seed):
    rng, transform = np.random.default_rng(seed), Transform(power)
    steps = int(rng.choice([1, 2, 31, 32, 33, 365]))
    # Sums of eighths are exact in single precision. Coarse ones tie, and wide ones fall below a concentration of zero.
    spread, rank = rng.choice([0, 1, 8, 40]), int(rng.choice([0, rng.integers(steps), steps - 1]))
    mean, errors, offsets = (
        (rng.integers(-spread, spread + 1, shape) / 8).astype(np.float32)
        for shape in [(5, steps), (3, 5, steps), (3, 5)]
    )
    z = mean + np.array([1.0, -1.0])[:, None, None] * (errors + offsets[..., None])[:, None]
    means, counts, ranked = reduce_pairs(mean, errors, offsets, (power, *transform.affine), 0.25, rank)
    np.testing.assert_allclose(means, transform.inverse(z).mean(3), rtol=2e-5, atol=1e-9)
    np.testing.assert_array_equal(counts, (z > 0.25).sum(3))
    np.testing.assert_array_equal(ranked, np.sort(z)[..., rank])


def test_a_mean_beyond_single_precision_is_infinite_or_zero():
    mean, none = np.float32([[500, 1], [-500, -300]]), np.zeros((1, 2, 2), np.float32)
    found = reduce_pairs(mean, none, none[0, :1], (0.0, 1.0, 0.0), 0.0, 1)
    assert found[0, 0, 0].tolist() == [np.inf, 0] and found[2, 0, 0].tolist() == [500, -300]


@pytest.mark.parametrize("joint", ["common", "both"])
def test_a_maps_statistics_are_those_of_both_draws_of_each_pair(joint):
    sites = as_sites(small_grid(40, shape=(2, 3))).copy(deep=True)
    sites["wind"][3, 4] = np.nan
    engine = quick_fit("D", simulated_network("D", days=40)).internal.predictor(sites.time.values[-1], cores=1)
    plan = Plan(limit=30.0, draws=99, seed=1, periods=[Period(slice(None), 0, True, "")])
    [found], (draws, means) = (
        drawn_statistics(engine, 1, sites, plan, joint),
        multiplied_out(engine, sites, 50, joint, True),
    )
    both, known = np.stack([draws, 2 * means - draws], 1).reshape(100, 40, 6), np.arange(6) != 4
    for name, expected in statistics(np.exp(both), plan).items():
        np.testing.assert_allclose(found[name][:, known], expected[:, known], rtol=1e-5)
    assert np.isnan(found["period_mean"][:, 4]).all()
