"""What we do to the garbage collector leaves a user's process as it was."""

import gc
import subprocess
import sys

from airkrige.base.importing import collecting_seldom


def test_a_file_that_a_script_leaves_open_is_written_and_its_frozen_objects_stay_so(tmp_path):
    script = """
import gc
import airkrige as ak
def main(): ak.Rule
main()
file = open("results", "w")
file.write("kept")
gc.freeze()
ak.Field
assert gc.get_freeze_count() > 1000
gc.unfreeze()
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert (tmp_path / "results").read_text() == "kept"


def test_blocks_that_overlap_set_the_threshold_back():
    before, first, second = gc.get_threshold(), collecting_seldom(), collecting_seldom()
    first.__enter__(), second.__enter__()
    assert gc.get_threshold()[0] >= 100_000
    first.__exit__(None, None, None), second.__exit__(None, None, None)
    assert gc.get_threshold() == before
