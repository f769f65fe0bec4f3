"""Write the configs in this folder. Each paper's variants are stated once, here."""

import json
import re
import textwrap
from pathlib import Path

MATERN32 = {"kernel": "matern32", "trend": "constant", "unskew": False, "output_scale": "plain"}


def quantile(problem: str, alpha: float, n_init: int, budget: int) -> dict:
    small, model = problem == "branin", {**MATERN32, "trend": "linear"}
    plain = {"focus": False, "sample_size": 1000 if small else 3000, "num_candidates": 300}
    probability = {"criterion": "probability", **plain, "polish": False}
    rest = {"batch_size": budget - n_init}
    return {
        "about": 'Labopin-Richard and Picheny, "Sequential design of experiments for estimating '
        'percentiles of black-box functions". The variants other than the default use the '
        "paper's model.",
        "top": {"budget": budget, "n_init": n_init},
        "goal": {"kind": "quantile", "alpha": alpha},
        "problem": problem,
        "variants": {
            "J^Var": {"goal": plain, "model": model},
            "J^prob": {"goal": probability, "model": model},
            "two-stage": {**rest, "goal": {"criterion": "two_stage"}, "model": model},
            "random": {**rest, "goal": {"criterion": "random"}, "model": model},
        },
    }


def batch(problem: str, n_init: int) -> dict:
    stock = {"goal": {"criterion": "monte_carlo"}, "model": {"kind": "single_task_gp"}}
    variants = {"stock BoTorch": stock}
    for name in ("stepwise", "CL-min", "CL-max", "CL-mix", "random"):
        variants[name] = {"goal": {"criterion": name.lower().replace("-", "_")}, "model": MATERN32}
    return {
        "about": 'Chevalier and Ginsbourger, "Fast computation of the multi-points expected '
        'improvement with applications in batch selection": eight batches of six. The variants on '
        "Matérn 3/2 are the paper's.",
        "top": {"budget": n_init + 48, "n_init": n_init, "batch_size": 6},
        "goal": {"kind": "minimize"},
        "problem": problem,
        "variants": variants,
    }


def integrated(problem: str, kind: str, n_init: int, budget: int) -> dict:
    return {
        "about": 'Williams, Santner and Notz, "Sequential design of computer experiments to '
        'minimize integrated response functions". The paper estimates the Matérn smoothness, and '
        "takes 100 draws.",
        "top": {"budget": budget, "n_init": n_init},
        "goal": {"kind": kind},
        "problem": problem,
        "variants": {
            "paper": {"goal": {"num_samples": 100}, "model": {**MATERN32, "kernel": "matern"}},
            "random": {"batch_size": budget - n_init, "goal": {"criterion": "random"}},
        },
    }


def emulation(problem: str, dim: int) -> dict:
    at_once = {"n_init": 30 * dim, "batch_size": 30 * dim}
    variants = {
        "default, fours": {"batch_size": 4},
        "Latin hypercube": at_once,
        "Latin hypercube, paper's model": {**at_once, "model": MATERN32},
    }
    rivals = {"ES-LOO": "es_loo", "MSE": "variance", "EIGF": "eigf", "MICE": "mice"}
    for name, criterion in rivals.items():
        settings = {"goal": {"criterion": criterion}, "model": MATERN32}
        variants[name] = settings
        variants[f"{name}, fours"] = {"batch_size": 4, **settings}
    return {
        "about": 'Mohammadi, Challenor, Williamson and Goodfellow, "Cross-validation based '
        'adaptive sampling for Gaussian process models". The variants that name a model use the '
        "paper's.",
        "top": {"budget": 30 * dim, "n_init": 3 * dim},
        "goal": {"kind": "emulate"},
        "problem": problem,
        "variants": variants,
    }


EXPERIMENTS = {
    "quantile_branin_85": quantile("branin", 0.85, 7, 22),
    "quantile_hartman_05": quantile("hartman4", 0.05, 30, 90),
    "quantile_hartman_97": quantile("hartman4", 0.97, 30, 90),
    "quantile_ackley_15": quantile("ackley6", 0.15, 30, 90),
    "quantile_ackley_97": quantile("ackley6", 0.97, 30, 90),
    "batch_hartman": batch("log_hartman6", 50),
    "batch_rastrigin": batch("rastrigin", 10),
    "integrated_branin_max": integrated("branin_product", "maximize", 40, 59),
    "integrated_branin_min": integrated("branin_product", "minimize", 40, 156),
    "integrated_hartman": integrated("integrated_hartman6", "minimize", 50, 82),
    "emulation_franke": emulation("franke", 2),
    "emulation_hartman3": emulation("hartman3", 3),
    "emulation_friedman": emulation("friedman", 5),
    "emulation_gramacy_lee": emulation("gramacy_lee", 6),
    "emulation_otl_circuit": emulation("otl_circuit", 6),
    "emulation_piston": emulation("piston", 7),
}


def pairs(table: dict) -> list[str]:
    return [
        f"{key} = " + (f"{{ {', '.join(pairs(v))} }}" if isinstance(v, dict) else json.dumps(v))
        for key, v in table.items()
    ]


def as_toml(about: str, top: dict, goal: dict, problem: str, variants: dict) -> str:
    lines = ["# Written by generate.py, beside this file: make changes there."]
    lines += [*(f"# {line}" for line in textwrap.wrap(about, 98)), *pairs(top)]
    tables = {"goal": goal, "simulator": {"problem": problem}, "replications": {"seeds": 10}}
    for name, changes in {"default": {}, **variants}.items():
        key = name if re.fullmatch(r"[\w-]+", name) else json.dumps(name)
        tables[f"replications.variants.{key}"] = changes
    for name, table in tables.items():
        lines += ["", f"[{name}]", *pairs(table)]
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    for name, experiment in EXPERIMENTS.items():
        Path(__file__).with_name(f"{name}.toml").write_text(as_toml(**experiment), "utf-8")
