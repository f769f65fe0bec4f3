"""The config file: what it accepts, and how it refuses."""

import math
import runpy
from pathlib import Path

import pytest

from seqdesign_torch import Limit
from seqdesign_torch.config import distributions
from seqdesign_torch.config.build import Builder
from seqdesign_torch.config.loading import load
from seqdesign_torch.errors import UserError
from seqdesign_torch.inputs.parsing import as_inputs

GOAL = '[goal]\nkind = "quantile"\nalpha = 0.9\n'
BASE = GOAL + "[inputs]\nx = { low = 0, high = 1 }\n"
MINIMIZE = BASE.replace('"quantile"\nalpha = 0.9', '"minimize"')


def loaded(folder, text, encoding="utf-8"):
    (folder / "study.toml").write_bytes(text.encode(encoding))
    return load(folder / "study.toml")


def built(folder, text):
    return Builder(loaded(folder, text), folder)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("budgte = 3\n" + BASE, "budgte: unknown key. Did you mean 'budget'?"),
        ("alpha = 0.5\n" + BASE, "alpha: unknown key. Move it under [goal]."),
        (BASE + "[model]\nseed = 1", "model.seed: unknown key. Move it to the top"),
        (BASE + "[replication]", "Did you mean 'replications'?"),
        ("budget = true\n" + BASE, "budget: should be a whole number, not True"),
        ("budget = 1000000\n" + BASE, "budget: should be less than or equal to"),
        ("budget = 5\nn_init = 6\n" + BASE, "n_init: exceeds the budget of 5"),
        ('workers = 2\nscheduler = "a"\n' + BASE, "workers: counts local workers"),
        (GOAL, "inputs: is missing"),
        (GOAL + "[inputs]", "inputs: needs from 1 to 100 inputs, not 0"),
        (BASE.replace("0.9", "99"), "goal.alpha: should be less than 1"),
        (BASE.replace("alpha = 0.9", ""), "goal.alpha: is missing"),
        (BASE.replace("quantile", "minimise"), "Did you mean 'minimize'?"),
        (BASE.replace("quantile", "emulate"), "goal.alpha: does not apply to the goal 'emulate'"),
        (BASE + "z = [0, 1]", "inputs.z: should be a table"),
        (BASE + "z = { low = 2, high = 1 }", "inputs.z.high: should be above low"),
        (BASE + "z = { low = nan, high = 1 }", "inputs.z.low: should be a finite number"),
        (BASE + "z = { mean = 2, sd = 1 }", "inputs.z.distribution: is missing"),
        (BASE + 'z = { distribution = "normal", mean = 2 }', "inputs.z.sd: is missing"),
        (BASE + 'z = { distribution = "normal", mean = 2, std = 1 }', "Did you mean 'sd'?"),
        (BASE + 'z = { distribution = "gumbel", mean = 2 }', "inputs.z.mean: does not apply"),
        (BASE + "z = { values = [1, 2], weights = [1] }", "inputs.z.weights: should be 2 numbers"),
        (BASE + '[model]\nnoise_variance = "yes"', 'should be a number or "estimate"'),
        (BASE + '[simulator]\ncommand = "a b"', "simulator.command: should be a list of words"),
        (BASE + '[simulator]\ncommand = ["a"]\nproblem = "b"', "simulator: needs exactly one"),
        (BASE + '[simulator]\ncommand = ["a"]\npattern = "("', "not a regular expression"),
        (BASE + '[simulator]\nfunction = "f"', 'simulator.function: should look like "file.py'),
        (BASE.replace("0.9", "0,9"), "alpha = 0,9\nWrite numbers with a decimal point"),
        (BASE.replace('"quantile"', "“quantile”"), "Use straight quotes"),
        (BASE + "[replications]\nseeds = [1, 1]", "replications.seeds: should be a count"),
        (BASE + "[replications.variants.a]\nbudgt = 1", "variant 'a': budgt: unknown key"),
        (BASE + "[replications.variants.a]\nworkers = 2", "workers: is shared by all variants"),
    ],
)
def test_a_mistake_is_named_with_its_key(tmp_path, text, message):
    with pytest.raises(UserError) as refusal:
        loaded(tmp_path, text)
    assert message in str(refusal.value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_editors_encodings_read_alike(tmp_path, encoding):
    text = ("# débit\n" + BASE).replace("\n", "\r\n")
    assert loaded(tmp_path, text, encoding) == loaded(tmp_path, BASE)


def test_a_code_page_is_not_guessed_where_it_matters(tmp_path):
    with pytest.raises(UserError, match="save it as UTF-8"):
        loaded(tmp_path, BASE.replace("x =", '"débit" ='), "cp1252")


@pytest.mark.parametrize(
    ("name", "parameters", "mean", "sd"),
    [
        ("normal", {"mean": 3, "sd": 2}, 3, 2),
        ("lognormal", {"mean": 3, "sd": 2}, 3, 2),
        ("lognormal", {"log_mean": 1, "log_sd": 1}, math.e**1.5, (math.e**4 - math.e**3) ** 0.5),
        ("loguniform", {"low": 1, "high": math.e}, math.e - 1, 0.491971),
        ("gumbel", {"location": 1, "scale": 2}, 1 + 2 * 0.5772157, 2 * math.pi / 6**0.5),
        ("triangular", {"low": 1, "high": 4}, 2.5, 3 / 24**0.5),
        ("triangular", {"low": 1, "mode": 1, "high": 4}, 2, 3 / 18**0.5),
        ("weibull", {"shape": 2, "scale": 2}, math.pi**0.5, (4 - math.pi) ** 0.5),
        ("gamma", {"shape": 4, "scale": 3, "location": 1}, 13, 6),
        ("exponential", {"scale": 2}, 2, 2),
        ("beta", {"a": 1, "b": 2, "low": 1, "high": 4}, 2, 3 / 18**0.5),
    ],
)
def test_distributions_have_the_documented_parameters(name, parameters, mean, sd):
    made = distributions.Distribution(distribution=name, **parameters).build()
    assert (made.mean(), made.std()) == pytest.approx((mean, sd), rel=1e-5)


def test_low_truncates_and_values_are_weighted():
    half = distributions.Distribution(distribution="normal", mean=0, sd=1, low=0).build()
    assert half.ppf(0.5) == pytest.approx(0.67449, rel=1e-5)
    listed = as_inputs(
        {"n": distributions.Distribution(values=[2.5, 1], weights=[3, 1]).build()}
    ).marginals[0]
    assert listed.quantile([0.2, 0.3]).tolist() == [1, 2.5]


def test_joint_inputs(tmp_path):
    normal = '[inputs]\ndistribution = "multivariate_normal"\nnames = ["a", "b"]\nmean = [1, 2]\n'
    made = built(tmp_path, GOAL + normal + "covariance = [[1, 0.5], [0.5, 2]]").inputs()
    assert (made.names, made.covariance.tolist()) == (["a", "b"], [[1, 0.5], [0.5, 2]])
    with pytest.raises(UserError, match="inputs: covariance must be positive definite"):
        built(tmp_path, GOAL + normal + "covariance = [[1, 5], [5, 2]]").inputs()
    (tmp_path / "seen.csv").write_text("day;a;b\nMon;1,5;2\nTue;3;4\nWed;5;6\n")
    made = built(tmp_path, GOAL + '[inputs]\ntable = "seen.csv"\nnames = ["b", "a"]').inputs()
    assert made.rows.tolist() == [[2, 1.5], [4, 3], [6, 5]]


def test_an_input_may_be_called_table(tmp_path):
    assert built(tmp_path, BASE.replace("x =", "table =")).inputs() == {"table": (0, 1)}


@pytest.mark.parametrize(
    "section",
    [
        "e = { points = [0, 1], weights = [1, 3] }",
        "e = { values = [0, 1], weights = [1, 3] }",
        'names = ["e"]\npoints = [[0], [1]]\nweights = [1, 3]',
        'table = "env.csv"',
    ],
)
def test_every_form_of_environment(tmp_path, section):
    (tmp_path / "env.csv").write_text("e,weight\n0,1\n1,3\n")
    text = MINIMIZE + "e = { low = 0, high = 1 }\n[goal.environment]\n" + section
    environment = built(tmp_path, text).goal().environment
    assert environment.points.tolist() == [[0], [1]]
    assert environment.weights.tolist() == [0.25, 0.75]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BASE.replace("0.9", '0.9\ncriterion = "varience"'), "goal.criterion: .* 'variance'"),
        (BASE + '[model]\nkernel = "smooth"', "model: kernel"),
        (GOAL + '[simulator]\nproblem = "flod"', "simulator.problem: .* 'flood'"),
        (BASE + '[simulator]\nproblem = "flood"', "inputs: flood takes, in order"),
        (MINIMIZE + "[goal.environment]\nX = { points = [1] }", "goal.environment: .* 'x'"),
    ],
)
def test_names_that_only_the_library_knows(tmp_path, text, message):
    with pytest.raises(UserError, match=message):
        built(tmp_path, text).study(None)


def test_variants_are_merged_over_the_file(tmp_path):
    text = BASE + (
        'z = { distribution = "normal", mean = 0, sd = 1 }\n'
        '[model]\nkernel = "rbf"\n[simulator]\ncommand = ["a"]\ntimeout = 1\n'
        '[replications]\nseeds = 2\ncriteria = ["random"]\n'
        "[replications.variants.near]\nseed = 5\ninputs.z.sd = 2\nmodel.trend = 'linear'\n"
        "[replications.variants.far]\nseeds = [7]\ngoal.kind = 'emulate'\nsimulator.problem = 'p'\n"
        "model.kind = 'single_task_gp'\ninputs.z = { distribution = 'exponential', scale = 1 }"
    )
    random, near, far = loaded(tmp_path, text).variants
    assert (random.seeds, near.seeds, far.seeds) == ([0, 1], [5, 6], [7])
    assert random.config.goal.given() == {"kind": "quantile", "alpha": 0.9, "criterion": "random"}
    assert near.config.model.given() == {"kernel": "rbf", "trend": "linear"}
    assert (near.config.inputs["z"].sd, random.config.inputs["z"].sd) == (2, 1)
    assert far.config.goal.given() == {"kind": "emulate"}
    assert far.config.simulator.given() == {"problem": "p"}


def test_a_variant_may_fix_an_input_or_free_it(tmp_path):
    text = BASE + (
        'z = { value = 2, unit = "m" }\n[replications.variants.swapped]\n'
        "inputs.x.value = 0.5\ninputs.z = { low = 1, high = 3 }"
    )
    inputs = loaded(tmp_path, text).variants[0].config.inputs
    assert inputs["x"].given() == {"value": 0.5}
    assert inputs["z"].given() == {"low": 1, "high": 3, "unit": "m"}


def test_the_papers_configs_are_those_that_their_script_writes():
    folder = Path(__file__).parents[2] / "configs" / "papers"
    script = runpy.run_path(str(folder / "generate.py"))
    written = {name: script["as_toml"](**each) for name, each in script["EXPERIMENTS"].items()}
    assert {path.stem: path.read_text("utf-8") for path in folder.glob("*.toml")} == written


def test_limits_tolerances_and_a_correlation(tmp_path):
    limits = "[limits]\ny = { low = 1, probability = 0.9 }\n"
    text = MINIMIZE.replace('"minimize"', '"minimize"\nrisk = "cvar"\nalpha = 0.8') + limits
    goal = built(tmp_path, text + "[goal.tolerances]\nx = { low = -0.1, high = 0.3 }").goal()
    assert (goal.subject_to, goal.risk) == ((Limit("y", low=1, probability=0.9),), "cvar")
    assert float(goal.environment.points.mean()) == pytest.approx(0.1, abs=1e-3)
    with pytest.raises(UserError, match="goal: risk='cvar' is over an environment"):
        built(tmp_path, text).goal()
    with pytest.raises(UserError, match=r"limits: 'Y' .* 'y'"):
        built(tmp_path, text.replace("\ny =", "\nY ="))
    text = BASE + "u = { low = 0, high = 1 }\nv = { low = 0, high = 1 }\n[correlation]\n"
    made = built(tmp_path, text + 'names = ["v", "x"]\nmatrix = [[1, 0.5], [0.5, 1]]').inputs()
    assert made.correlation.tolist() == [[1, 0, 0.5], [0, 1, 0], [0.5, 0, 1]]
    with pytest.raises(UserError, match=r"correlation\.matrix: .* x and v is 2"):
        built(tmp_path, text + 'names = ["v", "x"]\nmatrix = [[1, 2], [2, 1]]').inputs()
