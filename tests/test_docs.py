"""The examples of the README and the manual run, and their links lead somewhere.

A page's blocks run in order, in an empty folder. `python` blocks share a namespace, and `bash` blocks must exit 0.
A `toml` or `csv` block whose first line is `# NAME.ext` is written to that file. No other block is run.
"""

import os
import re
import subprocess
import sys
import sysconfig
import textwrap
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"^ *(?P<fence>`{3,})(?P<language>\w*)[^\n]*\n(?P<code>.*?)^ *(?P=fence) *$", re.M | re.S)
LINK = re.compile(r"""\]\(<?([^)\s>]+)|^\[[^\]]+\]: +(\S+)|\b(?:src|href)="([^"]+)""", re.M)
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def run_examples(page):
    """Run a page's blocks in this process and its current folder."""
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    for block in FENCE.finditer(text):
        language, code = block["language"], textwrap.dedent(block["code"])
        line = text.count("\n", 0, block.start("code"))
        if language == "python":
            # The blank lines make a traceback point at the page's own line.
            exec(compile("\n" * line + code, str(page), "exec"), namespace)
        elif language == "bash":
            if status := subprocess.run(["bash", "-e", "-o", "pipefail", "-c", code], check=False).returncode:
                sys.exit(f"{page.name}, line {line}: exit status {status} from\n{code}")
        elif language in ("toml", "csv") and (named := re.match(r"# ([\w./-]+\.\w+)\n", code)):
            Path(named[1]).parent.mkdir(parents=True, exist_ok=True)
            Path(named[1]).write_text(code[named.end() :] if language == "csv" else code, encoding="utf-8")


def run_apart(page, tmp_path):
    """Run a page in a process of its own, so that it leans on nothing that the tests have imported or set."""
    (folder := tmp_path / "empty").mkdir()
    environment = os.environ | {
        "PATH": sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"],
        "MPLBACKEND": "Agg",
        # Where this is set, a missing file is an error and not a download.
        "AIRKRIGE_DATA": str(tmp_path),
    }
    command = [sys.executable, "-P", __file__, page]
    return subprocess.run(
        command, cwd=folder, env=environment, stdin=subprocess.DEVNULL, capture_output=True, text=True, check=False
    )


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


@pytest.mark.slow
@each_page
def test_the_examples_of_a_page_run(page, tmp_path):
    done = run_apart(page, tmp_path)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-6000:]


@each_page
def test_the_links_of_a_page_lead_somewhere(page):
    assert broken_links(page) == []


def test_blocks_run_in_order_until_one_fails(tmp_path):
    blocks = [
        ("csv", "# in.csv\na,b"),
        ("python", "first = open('in.csv').read()"),
        ("sh", "exit 1"),
        ("bash", "cp in.csv out.csv"),
        ("python", "print(first + open('out.csv').read(), end='')"),
        ("bash", "false\necho too far"),
    ]
    (page := tmp_path / "page.md").write_text("".join(f"```{kind}\n{code}\n```\n" for kind, code in blocks))
    done = run_apart(page, tmp_path)
    assert (done.returncode, done.stdout) == (1, "a,b\na,b\n")
    assert "page.md, line 17" in done.stderr


def test_broken_links_are_found(tmp_path):
    (page := tmp_path / "page.md").write_text(
        "# A `title`\n[a](page.md#a-title) [b](#gone) ![c](gone.png) [d](https://example.org/x) `[e](code)`"
    )
    assert broken_links(page) == ["#gone", "gone.png"]


if __name__ == "__main__":
    run_examples(Path(sys.argv[1]))
