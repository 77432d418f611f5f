import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from airkrige.base.errors import InputError
from airkrige.data.coordinates.steps import format_step, parse_step


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("text", "step"), [("1d", "1D"), ("D", "1D"), ("1H", "1h"), ("24 hours", "1D"), ("1W", "7D"), ("1.5h", "90min")]
)
def test_steps_are_read_as_people_write_them(text, step):
    assert format_step(parse_step(text)) == step


@pytest.mark.parametrize("text", ["", "7", "0D", "-1D", "1m", "1M", "1MS", "1Y", "1,5h", "1.5s", "nan", "9999999D"])
def test_what_is_not_plainly_a_step_is_refused(text):
    with pytest.raises(InputError, match="as in 1h, 1D or 7D"):
        parse_step(text)


@settings(max_examples=50, derandomize=True)
@given(st.integers(1, 9999), st.sampled_from([1, 60, 3600, 86_400]))
def test_a_written_step_is_read_back(count, seconds):
    step = pd.Timedelta(seconds=count * seconds)
    assert parse_step(format_step(step)) == step
