import numpy as np
import pandas as pd
import pytest

from airkrige.evaluation.comparison.summary import WIDTH, _lay_out


@pytest.mark.parametrize("seed", range(20))
def test_a_table_fits_the_terminal_and_loses_no_cell(seed):
    rng = np.random.default_rng(seed)
    count, names = rng.integers(1, 14), ["A1", "long" * rng.integers(1, 20)]
    headings = [f"{'top' * rng.integers(4)}\nlow{column}" for column in range(count)]
    cells = [[f"{row}.{column}{'x' * rng.integers(14)}" for column in range(count)] for row in range(2)]
    lines = _lay_out(pd.DataFrame(cells, names, headings)).splitlines()
    assert max(map(len, lines)) <= WIDTH
    for name, row in zip(names, cells, strict=True):
        assert [cell for line in lines if line.startswith(name[:4]) for cell in line.split()[1:]] == row
