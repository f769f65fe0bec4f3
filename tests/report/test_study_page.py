"""The report of every goal: its words, and how a browser lays it out."""

import html
import json
import math
import re
import shutil
import subprocess
from functools import cache

import pytest
from scipy import stats

import seqdesign_torch as sd

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
MARKUP = "<img src=x>$\\b$"
INPUTS = {"a": {"low": 0, "high": 1, "unit": "mm"}, MARKUP: stats.lognorm(0.25)}
ERRORS = sd.Environment.tolerances({"a": stats.norm(0, 0.02)}, conditions={MARKUP: INPUTS[MARKUP]})
LOW = sd.Limit("cost", low=0.5, probability=0.9)
# Each with the start of its sentence, and the number of its pictures.
GOALS = {
    "quantile": (sd.Quantile(0.01, output="gain"), r"99% of cases have a gain above 18\.\d+ dB", 6),
    "failure": (
        sd.FailureProbability(sd.Limit("gain", high=20.1), sd.Limit("cost", low=0.01)),
        r"The yield is 9\d\.\d%: about \d\.\d+% of cases break a limit on the gain or the cost",
        10,
    ),
    "optimum": (
        sd.Maximize(output="gain"),
        r"The highest gain found is 19\.9 dB.* may be up to .* higher",
        6,
    ),
    "design": (
        sd.Minimize(ERRORS, output="gain", subject_to=LOW),
        r"The lowest mean gain found within the limits is 19\.\d+ dB, at a = 0\.5\d* mm",
        10,
    ),
    "emulator": (sd.Emulate(output="gain"), r"The emulator predicts the gain to about \S+ dB", 6),
}
MEASURE = """<iframe width={width} height=800 srcdoc="{page}" onload="
const page = this.contentDocument, pictures = [...page.images];
document.body.textContent = JSON.stringify({{
  overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
  narrowest: Math.min(...pictures.map(x => x.naturalWidth && x.width)),
  columns: new Set(pictures.map(x => x.x)).size,
  pictures: pictures.length,
  answer: page.querySelector('.answer').getBoundingClientRect().bottom,
  folded: !page.querySelector('details table').checkVisibility(),
}})"></iframe>"""


def f(X):
    gain = 18 + X[:, 0] ** 2 + X[:, 1]
    return {"gain": gain.masked_fill(X[:, 0] == X[0, 0], math.nan), "cost": X[:, 0]}


@cache
def result_of(name):
    model = sd.KrigingFitter(kernel="matern52", trend="constant")
    outputs = {"gain": "dB", "cost": None}
    study = sd.Study(GOALS[name][0], INPUTS, outputs=outputs, n_init=14, seed=5, model=model)
    X = study.ask(14)
    study.tell(X, f(X), causes=["<script>"] * 14)
    return study.result()


def in_browser(page, width, folder):
    (file := folder / "frame.html").write_text(
        MEASURE.format(width=width, page=html.escape(page)), "utf-8"
    )
    flags = ["--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking"]
    words = [CHROMIUM, *flags, f"--user-data-dir={folder}", "--dump-dom", file.as_uri()]
    dom = subprocess.run(words, capture_output=True, text=True, timeout=120, check=True).stdout
    return json.loads(re.search(r"<body>(.*)</body>", dom, re.DOTALL)[1])


@pytest.mark.parametrize("name", GOALS)
def test_the_report(name, tmp_path):
    (_, sentence, count), result = GOALS[name], result_of(name)
    path = sd.write_report(result, tmp_path / "r.html", title=MARKUP, simulator="<b>solver")
    page = path.read_text("utf-8")
    assert re.match(sentence, result.sentence)
    order = [
        *map(html.escape, [result.sentence, *result.warnings]),
        "The spread of the gain",
        "What matters most",
    ]
    order += [
        "How those inputs",
        "How the answer settled",
        "How well the model",
        "<td class=text>lognormal",
    ]
    order += [
        "Simulator: &lt;b&gt;solver",
        "Seed: 5",
        "<details><summary>All 14 runs",
        "&lt;script&gt;",
    ]
    places = [page.index(words) for words in order]
    assert places == sorted(places)
    assert page.count("<figcaption><h3>") == page.count('src="data:image/png') == count
    assert not re.search(r"<script|<b>|<link|https?:", re.sub(r'"data:[^"]*"', "", page))
    assert not re.search(r"\d{8}", page[page.index("<details>") :])
    if CHROMIUM is None:
        pytest.skip("the layout needs Chromium")
    for width, columns in ((360, 1), (1100, 2)):
        seen = in_browser(page, width, tmp_path)
        assert (seen["overflow"], seen["columns"], seen["pictures"]) == (0, columns, count)
        assert seen["narrowest"] > 300
        assert seen["answer"] < 600
        assert seen["folded"]


def test_dependent_inputs_have_a_report_that_ranks_them_by_shapley_effects(tmp_path):
    inputs = sd.GaussianCopula(
        {"a": stats.norm(47e3, 115), "b": (0, 1), "c": {"value": 2}},
        [[1, 0.6, 0], [0.6, 1, 0], [0, 0, 1]],
    )
    result = sd.Study(sd.Emulate(), inputs, seed=0).run(lambda X: X.sum(1), 7, progress=False)
    page = sd.write_report(result, tmp_path / "r.html").read_text("utf-8")
    assert "Shapley effect" in page
    assert "<td class=text>normal</td><td>47,000</td><td>115</td>" in page
    assert "Correlations: a and b, 0.59." in page
