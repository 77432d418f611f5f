"""The examples of the README and the manual run, and their links lead somewhere.

A page's `python` and `bash` blocks run in order in an empty folder, and the `python` blocks share a namespace.
A `toml` or `csv` block whose first line is `# NAME.ext` is written to that file.

Any other block of commands, or job file, names a user's own files. Each runs alone on the invented ones of
`support/user_files.py`, with a stand-in for the sampler.
"""

import re
import shlex
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

import matplotlib.pyplot as plt
import pytest
from user_files import write_user_files, write_user_fit

from airkrige.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FENCE = re.compile(r"^ *(?P<fence>`{3,})(?P<language>\w*)[^\n]*\n(?P<code>.*?)^ *(?P=fence) *$", re.M | re.S)
LINK = re.compile(r"""\]\(<?([^)\s>]+)|^\[[^\]]+\]: +(\S+)|\b(?:src|href)="([^"]+)""", re.M)
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)

# The examples that are not run here, by some of their words, and what covers them.
ELSEWHERE = {
    "python3 -m venv": ".ci/run",
    "python benchmarks/": "the benchmarks, which take hours",
    "tcp://": "interface/test_cluster.py, which starts a scheduler on a free port",
    "idata = pm.sample()": "inference/sampling/test_pymc.py",
}
SAVED_FIT = "results/E/fit.nc"
STAND_INS = {"FIT": SAVED_FIT, "piemonte": "pm10.csv"}


class Block(NamedTuple):
    page: Path
    line: int
    language: str
    code: str

    def __str__(self):
        return f"{self.page.name}, line {self.line}"

    @property
    def file(self):
        named = self.language in ("toml", "csv") and re.match(r"# ([\w./-]+\.\w+)\n", self.code)
        return named and Path(named[1])

    @property
    def in_order(self):
        return self.language in ("python", "bash") or bool(self.file)


def blocks(page):
    text = page.read_text(encoding="utf-8")
    return [
        Block(page, text.count("\n", 0, each.start("code")), each["language"], textwrap.dedent(each["code"]))
        for each in FENCE.finditer(text)
    ]


def commands(block):
    """Return the arguments of each command, all of which must be airkrige's."""
    lines = [shlex.split(line, comments=True) for line in block.code.replace("\\\n", " ").splitlines()]
    assert all(words[0] == "airkrige" for words in lines if words), f"{block}: only airkrige's commands can be run"
    return [words[1:] for words in lines if words]


def run_examples(page):
    """Run a page's blocks in this process and its current folder."""
    namespace = {"__name__": "__main__"}
    for block in blocks(page):
        if block.language == "python":
            # The blank lines make a traceback point at the page's own line.
            exec(compile("\n" * block.line + block.code, str(page), "exec"), namespace)
        elif block.language == "bash":
            for words in commands(block):
                assert main(words) == 0, f"{block}: {shlex.join(words)}"
        elif block.file:
            block.file.parent.mkdir(parents=True, exist_ok=True)
            block.file.write_text(block.code.partition("\n")[2], encoding="utf-8")


OTHERS = [
    block
    for page in PAGES
    for block in blocks(page)
    if not block.in_order and not any(words in block.code for words in ELSEWHERE)
]
COMMANDS = [block for block in OTHERS if re.search(r"^airkrige ", block.code, re.M)]
JOB_FILES = [block for block in OTHERS if re.search(r"^\[data", block.code, re.M)]


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    """Return the fragments that GitHub makes of a page's headings."""
    headings = re.findall(r"^#+ +(.*)", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    broken = []
    for link in map("".join, LINK.findall(re.sub(r"`[^`\n]*`", "", prose(page)))):
        parts = urlsplit(link)
        if parts.scheme or parts.netloc:
            continue
        target = page.parent / unquote(parts.path) if parts.path else page
        if not target.exists() or (parts.fragment and target.suffix == ".md" and parts.fragment not in anchors(target)):
            broken.append(link)
    return broken


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    (folder := tmp_path / "empty").mkdir()
    monkeypatch.chdir(folder)
    # Where this is set, a missing file is an error and not a download.
    monkeypatch.setenv("AIRKRIGE_DATA", str(tmp_path))
    yield folder
    plt.close("all")


@pytest.fixture(scope="module")
def invented(tmp_path_factory):
    write_user_files(folder := tmp_path_factory.mktemp("invented"))
    return folder


@pytest.fixture
def user_folder(invented, empty_folder):
    shutil.copytree(invented, empty_folder, dirs_exist_ok=True)


@pytest.mark.slow
def test_the_readmes_examples_need_nothing_that_the_tests_import_or_set(empty_folder):
    code = "\n".join(block.code for block in blocks(PAGES[0]) if block.language == "python")
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert done.returncode == 0 and done.stdout, done.stderr[-6000:]
    assert {block.language for block in blocks(PAGES[0]) if block.in_order} == {"python"}


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES[1:] if any(block.in_order for block in blocks(page))], ids=lambda page: page.name
)
def test_the_examples_of_a_page_run(page, empty_folder):
    run_examples(page)


@pytest.mark.slow
@pytest.mark.parametrize("block", COMMANDS, ids=str)
def test_commands_run_on_a_users_files(block, user_folder, without_sampling):
    # interface/test_cluster.py runs these commands with a scheduler.
    block = block._replace(code=re.sub(r"--scheduler \S+", "", block.code))
    lines = [[STAND_INS.get(word, word) for word in words] for words in commands(block)]
    if SAVED_FIT in lines[0]:
        write_user_fit(SAVED_FIT, [name for name in ("altitude", "wind") if f" {name}=" in block.code])
    for words in lines:
        # The stand-in for the sampler does not reach other processes.
        here = ["--cores", "1"] if words[0] == "compare" and "--cores" not in words else []
        assert main([*words, *here]) == 0, shlex.join(words)


@pytest.mark.parametrize("block", JOB_FILES, ids=str)
def test_a_job_file_is_planned_on_a_users_files(block, user_folder, capsys):
    Path("jobs.toml").write_text(block.code, encoding="utf-8")
    assert main(["batch", "jobs.toml", "--out", "results", "--dry-run"]) == 0
    assert "fit-" in capsys.readouterr().out


def test_no_example_is_left_unrun():
    """What remains must be output, a formula or a list of files."""
    code = re.compile(r"\bairkrige [a-z]+ |\b(ak|fit|model)\.\w+\(|^import |^from \w+ import", re.M)
    left = [block for block in OTHERS if block not in COMMANDS + JOB_FILES]
    assert not [str(block) for block in left if block.language not in ("text", "") or code.search(block.code)]
    assert COMMANDS and JOB_FILES


@each_page
def test_the_links_of_a_page_lead_somewhere(page):
    assert broken_links(page) == []


def test_blocks_run_in_order_until_one_fails(tmp_path, empty_folder, capsys):
    written = [
        ("csv", "# in.csv\na,b"),
        ("python", "from pathlib import Path\nfirst = Path('in.csv').read_text()"),
        ("sh", "exit 1"),
        ("python", "print(first, end='')"),
        ("bash", "airkrige check \\\n  gone.csv\nairkrige --version"),
    ]
    (page := tmp_path / "page.md").write_text("".join(f"```{kind}\n{code}\n```\n" for kind, code in written))
    with pytest.raises(AssertionError, match=r"page\.md, line 15: check gone\.csv"):
        run_examples(page)
    assert capsys.readouterr().out == "a,b\n"


def test_broken_links_are_found(tmp_path):
    (page := tmp_path / "page.md").write_text(
        "# A `title`\n[a](page.md#a-title) [b](#gone) ![c](gone.png) [d](https://example.org/x) `[e](code)`"
    )
    assert broken_links(page) == ["#gone", "gone.png"]
