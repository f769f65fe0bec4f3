"""The examples in the manual run, its links lead somewhere, and the shipped configs load."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import integrate

import seqdesign_torch
from seqdesign_torch.config.build import Builder
from seqdesign_torch.config.loading import Replications, load

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def run_examples(page):
    names = {}
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        for code in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL):
            exec(code, names)
    return names


def test_the_readme_runs():
    names = run_examples("README.md")
    assert names["next_runs"].shape == (2, 3)
    assert names["result"].interval[0] < names["result"].estimate < names["result"].interval[1]


def test_the_manual_has_every_public_name():
    about_the_inside = ("architecture.md", "methods.md", "yardstick.md")
    text = "".join(page.read_text("utf-8") for page in PAGES if page.name not in about_the_inside)
    assert [name for name in seqdesign_torch.__all__ if not re.search(rf"\b{name}\b", text)] == []


def test_the_readme_links_to_every_page():
    text = (ROOT / "README.md").read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in text] == []


def test_the_quantile_page_gives_what_plain_sampling_does():
    names = run_examples("docs/quantile.md")
    rng = np.random.default_rng(0)
    X = np.stack([rng.gumbel(10, 1, 10**6), rng.uniform(0.9, 1.1, 10**6)], 1)
    truth = np.quantile(names["deflection"](X), 0.95)
    assert names["result"].estimate == pytest.approx(truth, rel=0.01)


def test_the_failure_page_gives_what_an_integral_does():
    names = run_examples("docs/failure.md")
    load, depth = names["inputs"].values()
    loads = np.linspace(10, 90, 8001)
    least_depth = np.maximum(np.sqrt(6 * loads / 280), np.cbrt(loads / 50))
    truth = integrate.trapezoid(depth.cdf(least_depth) * load.pdf(loads), loads)
    assert names["result"].estimate == pytest.approx(truth, rel=0.1)


def test_the_outputs_page_finds_how_often_it_overflows():
    names = run_examples("docs/outputs.md")
    assert names["result"].estimate == pytest.approx(names["stats"].norm.sf(3 / 2**0.5), rel=0.05)
    assert names["result"].kinds == {"y": "clipped below at 0"}


def test_the_inputs_page_finds_the_lightest_beam_on_its_constraint():
    result = run_examples("docs/inputs.md")["result"]
    assert result.best["metal"] == "al7075"
    assert result.estimate == pytest.approx(2.8 * 4 * (120 / 250 / 16) ** (2 / 3), rel=0.01)


@pytest.mark.usefixtures("short_searches")
def test_the_fidelity_page_finds_the_fine_levels_maximum():
    names = run_examples("docs/fidelity.md")
    truth = names["decay"](torch.tensor([[2, 0.2, 32]], dtype=torch.float64))
    assert names["result"].estimate == pytest.approx(float(truth), rel=1e-3)
    assert names["next_runs"][0, 2] in (8, 32)


def test_the_stochastic_page_counts_the_scatter():
    names = run_examples("docs/stochastic.md")
    stats, (low, high) = names["stats"], names["result"].interval
    assert low < stats.lognorm(0.3).expect(lambda load: stats.gamma.sf(16 / load, 8)) < high


def test_the_optimum_page_finds_the_lightest_beam():
    result = run_examples("docs/optimum.md")["result"]
    assert result.feasible
    assert result.estimate == pytest.approx(0.4, rel=0.02)


def test_the_robust_page_finds_the_best_mean_and_meets_its_limit():
    names = run_examples("docs/robust.md")
    assert names["study"].result().estimate == pytest.approx(0.687, rel=0.03)
    errors = torch.tensor(np.random.default_rng(0).normal(0, [0.01, 0.02], (10**6, 2)))
    stress = names["beam"](names["result"].best_x + errors)["stress"]
    assert 0.008 < (stress > 250).double().mean() < 0.0104


def test_the_emulator_page_predicts():
    sag = run_examples("docs/emulator.md")["sag"]
    assert sag.low[0] < 20 * np.cos(1) < sag.high[0]
    assert sag.outside.tolist() == [False, True]


def test_the_curves_page_predicts_one():
    names = run_examples("docs/curves.md")
    truth = names["swing"](torch.tensor([[0.5, 1.5]])).numpy()
    assert names["curve"].mean == pytest.approx(truth, abs=0.005)


def test_the_calibration_page_finds_its_parameters():
    result = run_examples("docs/calibration.md")["result"]
    assert result.best == pytest.approx({"start": 60, "rate": 0.7}, rel=0.02)
    assert result.warnings == []


@pytest.mark.usefixtures("short_searches")
def test_the_studies_page_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run_examples("docs/studies.md")["study"].result().runs == 24
    assert (tmp_path / "beam.html").exists()


def test_the_botorch_page_runs():
    names = run_examples("docs/botorch.md")
    assert names["for_quantile"].shape == (1, 2)
    assert names["for_maximum"].shape == (4, 2)


def test_the_example_of_a_new_criterion_works():
    X = torch.linspace(0, 1, 5, dtype=torch.float64)[:, None]
    model = seqdesign_torch.Kriging(X, torch.sin(4 * X))
    criterion = run_examples("docs/architecture.md")["LogContourVariance"](model, 0.0)
    on_contour, off_contour = criterion(X.new_tensor([[[0.8]], [[0.4]]]))
    assert on_contour > off_contour


def test_the_example_of_a_new_goal_has_all_that_it_is_promised(tmp_path):
    goal = run_examples("docs/architecture.md")["Mean"]("variance", tolerance=0.002)

    def run(path, *budgets):
        for budget in budgets:
            study = seqdesign_torch.Study(goal, {"a": (0, 1), "b": (0, 2)}, seed=0, path=path)
            result = study.run(lambda X: X[:, 0].exp() + X[:, 1].sin(), budget, batch_size=2)
        return result

    result = run(tmp_path / "journal.jsonl", 8, 40)
    assert result.runs < 40
    assert result.estimate == pytest.approx(np.e - 1 + (1 - np.cos(2)) / 2, abs=0.004)
    assert torch.equal(result.X, run(None, 40).X)
    page = seqdesign_torch.write_report(result, tmp_path / "report.html")
    assert result.sentence in page.read_text("utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", page.read_text("utf-8")):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.parametrize("path", sorted((ROOT / "configs").rglob("*.toml")), ids=lambda p: p.stem)
def test_a_shipped_config_makes_its_studies(path):
    loaded = load(path)
    configs = [v.config for v in loaded.variants] if isinstance(loaded, Replications) else [loaded]
    for config in configs:
        assert Builder(config, path.parent).study(None, 0).n_init <= config.budget


def test_ci_runs_the_readmes_commands_as_written():
    block = re.search(r"```sh\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)
    commands = [line.partition("#")[0].strip() for line in block[1].splitlines()]
    script = (ROOT / ".ci/run").read_text("utf-8")
    assert re.findall(r"pip install[^;\n]*", script) == commands
