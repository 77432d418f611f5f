import base64
import pickle
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from html import unescape
from xml.etree import ElementTree

import numpy as np
import pytest
from playwright.sync_api import sync_playwright
from synthetic import BETA, TRUTH, fixed_fit, simulated_network

from airkrige.base.runtime.scheduler import Result
from airkrige.data.network import split_stations
from airkrige.evaluation.compare import Comparison
from airkrige.evaluation.comparison.criteria import CRITERIA
from airkrige.evaluation.comparison.running import ModelRun
from airkrige.evaluation.comparison.verdict import judge
from airkrige.evaluation.report import gallery as figures
from airkrige.evaluation.report import tables
from airkrige.evaluation.report.page import write_report
from airkrige.evaluation.validation.predicting import predict_split
from airkrige.evaluation.validation.schemes import make_scheme
from airkrige.inference.fit import Fit

ODD = "<b>=1+1 $x$ & {{7*7}}"
LONG = "a_very_long_name_with_nowhere_to_break_" * 3
PROBLEM = "R-hat of theta is 1.300, above 1.01"


def compared(network, models, *, unconverged=(), failed=(), scale="concentration", **how):
    """Compare fits that were not sampled. `models` maps each name to the named model behind it."""
    scheme = make_scheme(network, **how)

    def result(name, model, split):
        plain = fixed_fit(model, split.train, beta=BETA).internal
        record = replace(plain.record, name=name, problems=[PROBLEM] * (name in unconverged))
        kept = split is scheme.splits[0]
        in_sample = scheme.in_sample(len(models) > 1) if kept else None
        fit = Fit(record, plain.groups, plain.covariance)
        return Result("done", value=predict_split(fit, split, in_sample, kept, 1))

    results = {name: [result(name, model, split) for split in scheme.splits] for name, model in models.items()}
    results |= {name: [Result("failed", f"Out of <i>memory</i> in {name}.")] for name in failed}
    runs = {name: ModelRun.of(name, scheme, each) for name, each in results.items()}
    skipped = {"A3-1": "It would take about 3 hours."} if failed else None
    settings = {"transform": "log", "trend": None, "scale": scale, "uncertainty": None, "seed": 7}
    return Comparison(**vars(judge(scheme, runs, estimates=dict.fromkeys(runs, 1.0), skipped=skipped, **settings)))


def written(comparison, folder, command=None):
    write_report(comparison, folder / "report.html", command)
    return (folder / "report.html").read_text(encoding="utf-8")


def words(html):
    return " ".join(unescape(re.sub(r"<style>.*?</style>|<[^>]*>", " ", html, flags=re.S)).split())


def drawings(html):
    """Return the text inside each figure, which must be well-formed SVG."""
    sources = re.findall(r'src="data:image/svg\+xml;base64,([^"]*)"', html)
    return [" ".join(ElementTree.fromstring(base64.b64decode(source)).itertext()) for source in sources]


@pytest.fixture(scope="module")
def troubled(tmp_path_factory):
    """Eight models, one unconverged and one failed, with awkward text wherever a user can put it."""
    network = simulated_network(stations=9)
    names = [f"{ODD}\x07", LONG, "北京", "C", *network.station.values[4:]]
    network = network.assign_coords(station=names).assign_attrs(value_name=f"PM10 {ODD}", source=ODD)
    network["value"][10, 6] = 5000
    models = {name: name for name in ("A1", "A2", "B", "C", "D")} | {ODD: "B-static", LONG: "A1"}
    comparison = compared(network, models, unconverged=["B"], failed=["A3-2"], holdout=names[:4])
    folder = tmp_path_factory.mktemp("troubled")
    comparison.save(folder, command=f"airkrige compare '{ODD}' --out {LONG}")
    return comparison, folder / "report.html"


@pytest.fixture(scope="module")
def browser():
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not on PATH")
    with sync_playwright() as playwright:
        flags = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
        yield playwright.chromium.launch(executable_path=program, args=flags)


@pytest.fixture
def page(browser, troubled):
    page = browser.new_page(viewport={"width": 360, "height": 640})
    page.goto(troubled[1].as_uri())
    yield page
    page.close()


def test_the_page_needs_no_script_and_asks_for_nothing(page, troubled):
    requests, messages = [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: messages.append(message.text))
    page.reload(wait_until="networkidle")
    assert [url for url in requests if not url.startswith("data:")] == [troubled[1].as_uri()]
    assert messages == []
    assert page.locator("script").count() == 0
    drawn = page.evaluate("[...document.images].map(image => image.naturalWidth > 0)")
    assert len(drawn) >= 17 and all(drawn)
    assert page.evaluate("[...document.links].every(link => document.querySelector(link.hash))")


@pytest.mark.parametrize("width", [320, 360, 768, 1280])
def test_the_page_never_scrolls_sideways(page, width):
    page.set_viewport_size({"width": width, "height": 640})
    page.evaluate("document.querySelectorAll('details').forEach(each => each.open = true)")
    assert page.evaluate("document.documentElement.scrollWidth") <= width


@pytest.mark.parametrize("media", ["screen", "print"])
def test_bad_fits_are_marked_on_the_first_screen_and_in_their_rows(page, media):
    page.emulate_media(media=media)
    alert = page.get_by_role("alert")
    assert alert.is_visible()
    assert alert.bounding_box()["y"] < min(320, page.locator("#advice").bounding_box()["y"])
    assert PROBLEM in alert.inner_text()
    assert "Out of <i>memory</i> in A3-2." in alert.inner_text()
    for name, mark in (("B", "NOT CONVERGED"), ("A3-2", "FAILED")):
        mentions = page.locator(f"bdi:text-is('{name}')")
        assert mentions.count() >= 5
        assert page.locator(f"bdi:text-is('{name}') + .mark:text-is('{mark}')").count() == mentions.count()
        assert page.locator("#criteria tr", has_text=mark).first.is_visible()
    assert page.locator("thead th.marked").inner_text().split() == ["B", "NOT", "CONVERGED"]


def test_print_cuts_off_no_table(page):
    page.emulate_media(media="print")
    page.set_viewport_size({"width": 680, "height": 1000})  # A4, less the margins.
    assert page.evaluate("document.documentElement.scrollWidth") <= 680
    assert 5 <= len(re.findall(rb"/Type\s*/Page\b", page.pdf(format="A4"))) <= 20


def test_users_text_stays_text(page, troubled):
    assert page.locator("b, i").count() == 0
    assert ODD in page.title()
    assert ODD in page.locator("pre").inner_text()
    assert page.locator("#criteria tbody bdi").nth(5).inner_text() == ODD
    assert sum(ODD in text for text in drawings(troubled[1].read_text(encoding="utf-8"))) >= 7


def test_the_tables_hold_the_comparison_s_figures(page, troubled):
    comparison = troubled[0]
    best = comparison.recommended
    assert page.locator("#advice p").inner_text() == comparison.advice

    def cells(region, name):
        rows = page.get_by_role("region", name=region, exact=True).locator("tbody tr")
        texts = rows.filter(has=page.locator("th").get_by_text(name, exact=True)).locator("td").all_inner_texts()
        return [text.replace("−", "-").split() for text in texts]

    (stars,), behind, (error,), (crps,), (coverage,) = cells("How well each model predicts", "A1")
    row = comparison.criteria.loc["A1"]
    assert stars.count("★") == row["stars"]
    assert [float(error), float(crps)] == pytest.approx([row["all_rmse"], row["all_crps"]], abs=0.051)
    assert coverage == f"{row['all_coverage']:.1%}"
    assert float(behind[0]) == pytest.approx(row["behind_best"], abs=0.051)
    (error,), _, held, _ = cells("Figures over the whole period", "A1")
    assert float(error) == pytest.approx(row["all_period_rmse"], abs=0.051)
    assert int(held[0]) == round(9 * row["all_period_coverage"])
    assert ["5,000"] in [cell.split() for cell in page.locator("#suspects td").all_inner_texts()]
    assert "Model A3-1 was skipped. It would take about 3 hours." in page.locator("main").inner_text()
    gap, lower, _, upper = cells("Differences between models", "trend")[1]
    expected = comparison.differences.loc[("crps", "trend", best), ["all_difference", "all_lower", "all_upper"]]
    assert [float(gap), float(lower), float(upper)] == pytest.approx(list(expected), abs=0.051)
    (error,) = cells("Typical error by station", "北京")[1]
    assert float(error) == pytest.approx(comparison.scores.loc[("A2", "北京"), "rmse"], abs=0.051)
    ranges = page.get_by_role("region", name="Ranges of model C", exact=True).locator("td").all_inner_texts()
    km, days = np.log(20) / TRUTH["C"]["theta"], np.log(0.05) / np.log(TRUTH["C"]["rho"])
    assert ranges[1:3] == [f"{km:.0f}", f"{days:.1f}"]


@pytest.mark.parametrize("how", [{}, {"folds": 2}, {"forecast": 4}], ids=["leave-one-out", "folds", "forecast"])
def test_every_scheme_is_reported_with_its_settings(how, tmp_path):
    comparison = compared(simulated_network(), {"A1": "A1", "C": "C"}, **how)
    html = written(comparison, tmp_path)
    text = words(html)
    assert comparison.method in text
    assert "models A1, C" in text
    assert "seed 7" in text
    assert ("resampling whole time steps" in text) == ("forecast" in how)
    assert 'role="alert"' not in html
    assert "Chance of best" in " ".join(drawings(html)[0].split())
    assert any("Interval holds" in text for text in drawings(html)) == ("forecast" not in how)


@pytest.mark.filterwarnings("ignore:NMBF")
def test_the_least_data_give_a_report_that_says_what_is_left_out(tmp_path):
    network = simulated_network(stations=3, days=8).assign_attrs(units="", value_name="")
    comparison = compared(network, {"C": "C"}, unconverged=["C"], holdout="s0", scale="transformed")
    text = words(written(comparison, tmp_path))
    assert "No model converged" in text
    assert "Predictions of model C NOT CONVERGED" in text
    assert "“Scores by station” is left out. A boxplot needs more" in text
    assert "“Correlation in space” is left out. No two stations" in text
    assert "gives no interval" in text
    assert "FAIRMODE's quality objective This is left out" in text
    assert "Typical error log scale" in text
    assert not re.search(r"\b(nan|None|inf|NA)\b", text)


@pytest.mark.slow
def test_300_stations_keep_the_file_small(tmp_path):
    network, validation = split_stations(simulated_network("A1", 300, 40), [f"s{i}" for i in range(200)])
    html = written(compared(network, {"A1": "A1"}, validation=validation), tmp_path)
    assert len(html.encode()) < 1.5e6
    assert html.count('<th scope="row">s199<') == 2


def test_a_report_that_cannot_be_drawn_leaves_the_earlier_run(troubled, tmp_path, monkeypatch):
    (tmp_path / "report.html").write_text("an earlier run")
    monkeypatch.setattr(figures, "score_figures", lambda comparison: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        troubled[0].save(tmp_path, overwrite=True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["an earlier run"]


def test_the_terminals_text_leads_with_the_advice_and_fits_100_columns(troubled):
    text = repr(troubled[0])
    assert text.startswith("Use model ") and max(map(len, text.splitlines())) <= 100
    assert "B (NOT CONVERGED)" in text and "Model A3-1 was skipped" in text


def test_the_tables_share_their_columns_and_digits_with_the_terminal(troubled):
    comparison = troubled[0]
    assert list(comparison.criteria) == list(CRITERIA)
    terminal = next(line for line in repr(comparison).splitlines() if line.startswith("A1 "))
    daily, period_error = tables.criteria(comparison).rows[0].cells[2:], tables.periods(comparison).rows[0].cells[0]
    assert " ".join([*daily, period_error]) in " ".join(terminal.split())
    expected = comparison.criteria.loc["A1", ["all_rmse", "all_crps", "all_period_rmse"]].tolist()
    assert [float(text) for text in (*daily[:2], period_error)] == pytest.approx(expected, rel=0.005)


def test_the_report_loads_no_sampler_and_no_pyplot(troubled, tmp_path):
    (tmp_path / "comparison").write_bytes(pickle.dumps(troubled[0]))
    script = (
        "import pickle, sys; pickle.load(open('comparison', 'rb')).save('out');"
        "print(*{'pymc', 'arviz', 'matplotlib.pyplot', 'jinja2'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["jinja2"]


@pytest.mark.parametrize(
    ("value", "text"),
    [(-0.012345, "−0.0123"), (12345.6, "12,346"), (0, "0"), (2.5e-9, "2.5e-09"), (np.nan, tables.MISSING)],
)
def test_numbers_are_written_for_people(value, text):
    assert tables.significant(value) == text
