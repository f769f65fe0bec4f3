"""The parser of constraints, against Python's own arithmetic and against noise."""

import math
import random
import re

import numpy as np
import pytest

from seqdesign_torch.inputs.formulas import coefficients, evaluate, parse

NAMES = ["a", "b", "ab", "lambda", "inlet speed", "min"]
ROW = np.array([[0.7, 1.9, -0.4, 2.5, 3.0, 8.0]])


def left_side(text):
    return parse(f"{text} <= 0", NAMES, "constraints[0]")[0].left


def some_formula(rng, depth):
    if not depth or rng.random() < 0.2:
        return rng.choice(["a", "b", "ab", "2.0", ".5", "1e-1", "3.", "pi"])
    first, second = (some_formula(rng, depth - 1) for _ in range(2))
    space = rng.choice(["", " "])
    joined = f"{first}{space}{rng.choice(['+', '-', '*', '/', '**'])}{space}{second}"
    called = f"{rng.choice(['sin', 'abs', 'sqrt', 'exp', 'log10'])}({first})"
    return rng.choice(
        [joined, joined, f"({joined})", f"-{first}", called, f"max({first}, {second})"]
    )


def test_random_formulas_mean_what_they_do_in_python():
    rng, compared = random.Random(0), 0
    names = vars(math) | dict(zip(NAMES, ROW[0].tolist(), strict=True))
    for text in (some_formula(rng, 4) for _ in range(1500)):
        try:
            expected = eval(text, names)
        except (ArithmeticError, ValueError, TypeError):
            continue
        # Python goes on through complex numbers, where ours is NaN.
        if isinstance(expected, float) and np.isfinite(value := evaluate(left_side(text), ROW)[0]):
            assert value == pytest.approx(expected, rel=1e-7, abs=1e-12), text
            compared += 1
    assert compared > 1000


def test_any_text_is_parsed_or_refused_with_a_position_inside_it():
    rng, parsed = random.Random(1), 0
    noise = [*"+-*/^()<>=,.'\"[]{}\\ \n\0_!%&|;:#@$é٣≤", *NAMES, "==", "<=", "1e999", "import", "7"]
    for _ in range(4000):
        parts = re.findall(r"\w+|\W", f"{some_formula(rng, 3)} <= {some_formula(rng, 1)}")
        for _ in range(rng.randrange(4)):
            at = rng.randrange(len(parts))
            parts[at : at + rng.randrange(2)] = rng.choices(noise, k=rng.randrange(3))
        text, refusal = "".join(parts), None
        try:
            found = parse(text, NAMES, "constraints[3]")
        except ValueError as error:
            refusal = re.match(r"constraints\[3\], .*, at character (\d+): ", str(error))
            assert refusal, text
        if refusal:
            assert 1 <= int(refusal[1]) <= len(text) + 1
            continue
        parsed += 1
        assert all(evaluate(side, ROW).shape == (1,) for x in found for side in (x.left, x.right))
    assert 500 < parsed < 3500


@pytest.mark.parametrize(
    ("text", "position", "words"),
    [
        ("__import__('os').getcwd() <= 1", 1, "not a function"),
        ("a.real <= 1", 2, "found '.'"),
        ("a[0] <= 1", 2, "found '['"),
        ("a + lamda <= 1", 5, "Did you mean 'lambda'"),
        ("sqr(a) <= 1", 1, "Did you mean 'sqrt'"),
        ("a + b = 1", 7, "write =="),
        ("a != b", 3, "found '!='"),
        ("a <= b and b <= 1", 8, "by itself"),
        ("a + b", 6, "found the end"),
        ("2a <= 1", 2, "found 'a'"),
        ("(a <= 1", 4, "expected ')'"),
        ("max(a) <= 1", 6, "expected ','"),
        ("a <= 1e999", 6, "too large"),
        ("", 1, "found the end"),
        ("(" * 500 + "a", 33, "nested"),
        ("-" * 1500 + "a", 33, "nested"),
        ("a**" * 600 + "a", 97, "nested"),
    ],
    ids=lambda x: str(x)[:20],
)
def test_a_mistake_is_refused_with_its_position(text, position, words):
    with pytest.raises(ValueError, match=rf"at character {position}: .*{re.escape(words)}"):
        parse(text, NAMES, "constraints[0]")


def test_length_is_limited_but_a_long_sum_is_not_deep():
    assert evaluate(left_side("+".join("a" * 990)), ROW) == pytest.approx(693)
    with pytest.raises(ValueError, match="the limit is 2,000"):
        left_side("+".join("a" * 1001))


def test_names_need_not_be_pythons():
    found = evaluate(left_side("min(min, lambda ^ 2, 7) - inlet speed * ab"), ROW)
    assert found == pytest.approx(6.25 + 1.2)


def test_a_chain_is_a_comparison_for_each_relation():
    low, high = parse("1 ≤ a > b", NAMES, "")
    assert (low, high) == (((1.0,), "<=", (0,)), ((1,), "<", (0,)))


def test_linear_formulas_are_known_by_their_form():
    found = coefficients(left_side("2 * (a - b / 4) * lambda - sqrt(9)"), 6, {3: 5.0})
    assert found.tolist() == [10, -2.5, 0, 0, 0, 0, -3]
    for text in ("a * b", "1 / a", "a ** 2", "abs(a)", "a / 0"):
        assert coefficients(left_side(text), 6, {}) is None
