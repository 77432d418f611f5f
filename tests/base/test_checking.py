from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import pytest
from annotated_types import Ge, Gt, Le
from cyclopts import Parameter

from airkrige.base.checking import check_fields
from airkrige.base.errors import InputError


@dataclass(frozen=True)
class Inner:
    size: int = 1


@dataclass(frozen=True)
class Options:
    folds: Annotated[int, Ge(2)] | None = None
    share: Annotated[float, Gt(0), Le(1)] = 0.5
    noise: Annotated[bool, Parameter(negative="")] = False
    scale: Literal["log", "none"] = "log"
    keep: tuple[str, ...] | None = None
    file: str | None = None
    budget: float | str | None = None
    rename: Mapping[str, str] | None = None
    anything: Any = None
    inner: Inner | None = None

    def __post_init__(self):
        check_fields(self)


def test_values_take_their_plain_forms():
    given = Options(np.int64(3), 1, np.True_, keep=np.array(["a", "b"]), file=Path("f"), anything=[1], inner=Inner(2))
    assert repr(given) == repr(Options(3, 1.0, True, keep=("a", "b"), file="f", anything=[1], inner=Inner(2)))
    assert [type(each) for each in (given.folds, given.share, given.noise, given.keep[0])] == [int, float, bool, str]
    assert Options(keep="ab").keep == Options(keep=["ab"]).keep == ("ab",)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"folds": 1}, "`folds` must be 2 or more, not 1."),
        ({"folds": True}, "`folds` must be a whole number, not True."),
        ({"folds": "3"}, "`folds` must be a whole number, not '3'."),
        ({"share": 0}, "`share` must be above 0, not 0."),
        ({"share": 75}, "`share` must be 1 or less, not 75."),
        ({"share": np.nan}, "`share` must be a finite number, not nan."),
        ({"noise": "no"}, "`noise` must be true or false, not 'no'."),
        ({"scale": "ln"}, "`scale` must be 'log' or 'none', not 'ln'."),
        ({"keep": ["a", 2]}, "`keep` must be text in quotes, not 2."),
        ({"budget": [1]}, "`budget` must be a number or text in quotes, not [1]."),
        ({"rename": "a=b"}, "`rename` must be a table of names and values, not 'a=b'."),
    ],
)
def test_a_refusal_names_the_option_the_value_and_what_to_give(given, message):
    with pytest.raises(InputError) as raised:
        Options(**given)
    assert str(raised.value) == message
