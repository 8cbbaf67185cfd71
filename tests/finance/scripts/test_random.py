"""Random scripts against Python on the same paths, and damaged ones."""

import random
import re

import jax
import numpy as np
import pytest

import jaxmc as mc
from jaxmc.core.checks import replaced
from jaxmc.finance.market import Bandwidth
from jaxmc.finance.scripts import rolling
from tests.finance.scripts.cases import CASES, LIBRARY, ONE
from tests.finance.scripts.random_scripts import PAST, Writer, interpreted

RATE, VOL = 0.04, 0.3


def drawn(seed):
    """A script that has not ended in its past, and reads no past bond."""
    for attempt in range(100):
        writer = Writer(f"{seed} {attempt}")
        source, terms, fixings = writer.source(), writer.terms(), np.random.default_rng(seed)
        past = {time: fixings.uniform(92, 108, writer.assets) for time in PAST}
        if min([*terms["dates"], *terms["watched"]]) >= 0 or "bond" not in source:
            script = mc.Script(source, past, **terms)
            if script.maturity > 0:
                return mc.BlackScholes([101.0] * writer.assets, VOL, RATE), script, source, terms, past
    raise AssertionError


def assert_as_python(seed):
    model, script, source, terms, past = drawn(seed)
    paths = mc.as_function(model, script).integrand
    times, noise = np.asarray(paths.intervals.end), np.random.default_rng(seed).standard_normal((paths.dim, 64))
    spans = np.diff(times, prepend=0)[:, None, None]
    moves = (RATE - VOL**2 / 2) * spans + VOL * np.sqrt(spans) * noise.reshape(len(times), model.assets, -1)
    spots = dict(zip(times.round(9), 101 * np.exp(moves.cumsum(axis=0)), strict=True))

    def on_path(path):
        known = past | {0.0: np.full(model.assets, 101.0)} | {time: rows[:, path] for time, rows in spots.items()}
        # A date that bears on no payment is not simulated.
        return interpreted(source, terms, lambda t: known.get(round(t, 9), np.full(model.assets, 77.0)), RATE)

    found = jax.jit(lambda paths, noise: paths(noise))(paths, noise)
    np.testing.assert_allclose(found, [on_path(path) for path in range(64)], rtol=1e-9, atol=1e-9, err_msg=source)


@pytest.mark.parametrize("seed", range(24))
def test_a_random_script_pays_as_python_says(seed, float64):
    assert_as_python(seed)


@pytest.mark.parametrize("seed", range(100, 108))
def test_a_replay_pays_the_same(seed, float64, monkeypatch):
    monkeypatch.setattr(rolling, "_COMPACT", 0)
    assert_as_python(seed)


def assert_same_mean_in_continuous_form(seed):
    model, script, source, *_ = drawn(seed)
    paths = mc.as_function(model, script).integrand
    if paths.continuous_form is None:
        return False
    noise = np.random.default_rng(seed).standard_normal((paths.dim, 1 << 16)).astype(np.float32)
    plain, smooth = jax.jit(lambda paths, noise: (paths(noise), paths.continuous()(noise)))(paths, noise)
    gaps = np.asarray(smooth, float) - np.asarray(plain, float)
    assert abs(gaps.mean()) <= 4 * gaps.std() / 256 + 1e-5, source
    assert gaps.std() / 256 < 0.02 * np.abs(plain).mean(), source
    return True


@pytest.mark.long
def test_the_continuous_form_of_a_random_script_has_its_mean():
    assert sum(map(assert_same_mean_in_continuous_form, range(200, 216))) >= 4


def assert_no_jump_is_left(seed):
    """In each form that claims so. Along a line of noise, a continuous value's largest step shrinks with the steps."""
    model, script, source, *_ = drawn(seed)
    plain, forms = mc.as_function(model, script).integrand, []
    for form in [plain] + [plain.continuous()] * (plain.continuous_form is not None):
        if form.payoff.discontinuity is None:
            forms.append(form)
        elif not form.payoff.is_perturbed:
            forms.append(replaced(form, bandwidth=Bandwidth(np.full((model.assets, 1), 0.1), np.array(0.1))))
    ends = np.random.default_rng(seed).standard_normal((2, plain.dim, 16, 1))
    noise = (ends[0] + np.linspace(0, 1, 4097) * (ends[1] - ends[0])).reshape(plain.dim, -1)
    for values in jax.jit(lambda forms, noise: [form(noise).reshape(16, -1) for form in forms])(forms, noise):
        fine, coarse = (np.abs(np.diff(np.asarray(values)[:, ::stride])).max(axis=1) for stride in (1, 16))
        assert np.all(fine <= 0.5 * coarse + 1e-9), source
    return len(forms)


@pytest.mark.long
def test_a_random_script_that_is_smoothed_has_no_jump_left(float64):
    assert sum(map(assert_no_jump_is_left, range(300, 316))) >= 4


PIECES = [*"()[]:,=+-*/.0t\n\t\0'", "**", "1e999", "dates", "spot", "pay", "if", "else", "for", "not", "return"]


def damaged(text, chance):
    words = re.findall(r"\w+|\s+|.", text)
    for _ in range(chance.choice([1, 1, 2, 5])):
        place = chance.randrange(len(words))
        words[place : place + chance.choice([0, 1, 1, 3])] = chance.choice(
            [[], [chance.choice(PIECES)], [chance.choice(words)]]
        )
    return "".join(words)


@pytest.mark.filterwarnings("ignore::SyntaxWarning")
@pytest.mark.parametrize("name", CASES)
def test_a_damaged_script_is_bound_or_is_refused_with_a_line(name):
    chance, refused = random.Random(name), 0
    source = re.sub(r'""".*?"""', "pass", LIBRARY[name], flags=re.DOTALL)
    for _ in range(300):
        try:
            mc.Script(damaged(source, chance), **CASES[name].terms).bind(ONE)
        except ValueError as error:
            refused += 1
            assert re.search(r"line \d+|is (not )?a term of", str(error)), error  # noqa: PT017
    assert 150 < refused < 300
