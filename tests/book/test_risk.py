"""Books against a market: their contracts, their risk and their shocks."""

import math
from unittest import mock

import jax
import numpy as np
import pytest

import jaxmc as mc
from jaxmc.book.amounts import Amount, total
from jaxmc.book.reading.trades import read_book
from jaxmc.book.risk.shocks import shocked
from jaxmc.book.structures import Structure
from jaxmc.cli import main
from tests.book.markets import MARKET, closed_form, item, smile, trade
from tests.books import loaded, saved

LONG = pytest.mark.long
SHOCKS = {"shock_-60%": -0.6, "shock_+1%": 0.01, "shock_+10%": 0.1}


def assert_sums(row, expected, error):
    for name, value in expected.items():
        found, stderr = float(row[name]), float(row[f"{name}_stderr"])
        assert abs(found - value) <= 4 * stderr <= 4 * error * abs(value), (name, found, stderr, value)


def exact_risk(*positions, shocks=SHOCKS):
    """Each is a quantity, and the arguments of `closed_form`."""

    def summed(shock):
        forms = [(quantity, closed_form(spot * (1 + shock), *others)) for quantity, spot, *others in positions]
        return {name: sum(quantity * form[name] for quantity, form in forms) for name in forms[0][1]}

    return summed(0) | {name: summed(shock)["value"] - summed(0)["value"] for name, shock in shocks.items()}


@pytest.mark.parametrize(
    ("cells", "payoff"),
    [
        (
            {"payoff": "autocallable", "dates": 3, "coupon": "1%|2%|3%", "trigger": "1.1|1|0.9", "coupon_level": 0.8}
            | {"knock_in": "70%", "knock_in_dates": 6, "memory": "yes", "missed_coupons": 2, "reference": "110|95"},
            mc.Autocallable(
                1.0, 3, [0.01, 0.02, 0.03], [1.1, 1, 0.9], 0.8, 0.7, 6, True, [110.0, 95.0], missed_coupons=2
            ),
        ),
        (
            {"payoff": "cliquet", "dates": 3, "floor": "1%", "cap": "5%", "global_floor": "none", "on": "basket"}
            | {"past": "-3%|2%|9%", "reference": "100|90", "last_reset": "100|90"},
            mc.Cliquet(1.0, 3, 0.01, 0.05, None, on=mc.Basket(), past=[-0.03, 0.02, 0.09]),
        ),
        (
            {"payoff": "touch", "level": "80|115", "kind": "no-touch", "dates": 3, "on": "best_of"},
            mc.Touch((80.0, 115.0), 1.0, "no", 3, mc.BestOf()),
        ),
    ],
    ids=["autocallable", "cliquet", "touch"],
)
def test_a_row_pays_what_its_contract_does(cells, payoff):
    row = {"id": "A", "model": "black_scholes", "spot": "100|90", "vol": 0.3, "rate": 0.03, "maturity": 1} | cells
    book = read_book([row])
    assert (book.notes, book.trades[0].fault, book.trades[0].cautions) == ([], None, ())
    structure = Structure.of(terms := book.trades[0].terms)
    noise, amounts = np.random.default_rng(0).standard_normal((128, 256), np.float32), []
    for pair in structure.contract(structure.numbers(terms)), (mc.BlackScholes([100.0, 90.0], 0.3, 0.03), payoff):
        function = mc.as_function(*pair)
        amounts.append(jax.jit(lambda integrand: integrand(noise[: integrand.dim]))(function.integrand))
    assert np.std(amounts[1]) > 0.1
    np.testing.assert_allclose(*amounts, atol=1e-3)


def test_a_shock_moves_neither_a_reference_nor_the_side_of_a_touch():
    plain = {"id": "A", "model": "black_scholes", "spot": 100, "vol": 0, "maturity": 1}
    rows = {"payoff": "touch", "level": 105}, {"payoff": "cliquet", "dates": 1}
    for cells, expected in zip(rows, (1, 10), strict=True):
        [own] = read_book([plain | cells]).trades
        [terms] = shocked([0.1], own.terms, own)
        structure = Structure.of(terms)
        function = mc.as_function(*structure.contract(structure.numbers(terms)))
        assert float(jax.jit(lambda f: f(np.zeros(f.dim, np.float32)))(function)) == pytest.approx(expected, rel=1e-5)


def test_noise_adds_in_quadrature_and_bias_in_full():
    assert total([Amount(1, 3, 0), Amount(1, 4, 0).times(-1)]) == (0, 5, 0, None)
    assert total([Amount(1, 0.1, 0.1)] * 100)[:3] == pytest.approx((100, 10, 10))


def test_errors_from_shared_paths_add_with_their_signs():
    held = Amount(1, 5, 0, np.array([0.0, 3, 0]))
    assert total([held, held]).stderr == pytest.approx(math.sqrt(6**2 + 2 * 4**2))
    assert total([held, held.times(-1)]).stderr == pytest.approx(math.sqrt(2 * 4**2))


@pytest.mark.parametrize("shocks", ["-100%", "5", "ten", [-2.0], [math.nan]])
def test_a_bad_shock_is_named(shocks):
    with pytest.raises(ValueError, match="`shocks` must be"):
        mc.price_book([], shocks=shocks)


def test_the_risk_overwrites_neither_the_market_nor_the_output(tmp_path):
    market = saved(tmp_path / "market.csv", MARKET)
    with pytest.raises(ValueError, match="would overwrite the input"):
        mc.price_book([], market=market, risk=market)
    with pytest.raises(ValueError, match="`risk` must be another file"):
        mc.price_book([], output=tmp_path / "out.csv", risk=tmp_path / "out.csv")


@pytest.fixture(scope="module")
def desk(tmp_path_factory):
    folder = tmp_path_factory.mktemp("desk")
    book = [
        trade("call", quantity=3),
        trade("put", kind="put", strike=90, quantity=-2),
        trade("=bad", "ACME", strike="high"),
        trade("other", "BOLT", strike=55),
        trade("lost", "=X"),
    ]
    return ["price", str(saved(folder / "book.csv", book)), "--market", str(saved(folder / "market.csv", MARKET))]


@LONG
def test_the_command_sums_the_risk_and_names_what_it_lacks(desk, tmp_path, capsys):
    assert main([*desk, "--risk", str(tmp_path / "risk.csv"), "--shocks", "-60%,1%,10%"]) == 1
    assert "the risk of ACME lacks =bad" in capsys.readouterr().err
    lost, acme, bolt = loaded(tmp_path / "risk.csv")
    assert [(row["underlying"], row["trades"], row["status"], row["missing"]) for row in (lost, acme, bolt)] == [
        ("'=X", "0", "incomplete", "lost"),
        ("ACME", "2", "incomplete", "'=bad"),
        ("BOLT", "1", "ok", ""),
    ]
    assert lost["value"] == ""
    assert_sums(acme, exact_risk((3, 100, 100, smile(1, 100), 0.01), (-2, 100, 90, smile(1, 90), 0.01, -1)), 0.05)
    assert_sums(bolt, exact_risk((1, 50, 55, 0.3, 0)), 0.01)
    assert [path.name for path in tmp_path.iterdir()] == ["risk.csv"]


@LONG
def test_a_run_that_is_cut_short_resumes_to_the_same_risk_and_only_on_its_market(desk, tmp_path, monkeypatch):
    paths = {"output": tmp_path / "out.csv", "risk": tmp_path / "risk.csv"}
    options = {"book": desk[1], "market": desk[3], "shocks": [0.1], "resume": True} | paths
    mc.price_book(**options)
    written = [path.read_bytes() for path in paths.values()]
    with mock.patch("jaxmc.book.run.with_ladders", side_effect=KeyboardInterrupt), pytest.raises(KeyboardInterrupt):
        mc.price_book(**options)
    others = {
        "another market": {"market": [*MARKET, item("BOLT", "dividend_yield", 0.01)]},
        "with a market": {"market": None},
        "shocks was": {"shocks": [0.2]},
    }
    for cause, changes in others.items():
        with pytest.raises(ValueError, match=f"Cannot resume: .*{cause}"):
            mc.price_book(**options | changes)
    monkeypatch.setattr("jaxmc.book.run.outcomes_of", None)  # The journal has them all.
    mc.price_book(**options)
    assert [path.read_bytes() for path in paths.values()] == written


@LONG
def test_the_error_of_a_shock_is_that_of_the_difference():
    """Each name has the same trade, with a key of its own."""
    names = [f"N{index}" for index in range(200)]
    market = MARKET + [item(name, *pair) for name in names for pair in (("spot", 50), ("vol", 0.3))]
    book = [trade(name, name, strike=55) for name in names]
    risk = mc.price_book(book, market=market, shocks=[0.01], method="crude", samples=4096).risk
    changes, errors = np.array([[row["shock_+1%"], row["shock_+1%_stderr"]] for row in risk]).T
    assert 0.85 < np.sqrt(np.mean(((changes - exact_risk((1, 50, 55, 0.3, 0))["shock_+1%"]) / errors) ** 2)) < 1.2
    assert errors.max() < risk[0]["value_stderr"] / 15


@LONG
def test_under_a_local_volatility_the_quotes_stay_as_the_market_moves():
    """So a European at a quote has the risk of Black and Scholes. A put on the best of it and of a
    worthless asset is the same contract, with spots that move from path to path."""
    market = [*MARKET, item("DUST", "spot", 1), item("DUST", "implied_vol", 0.2), item("ACME|DUST", "correlation", 0)]
    book = [trade("put", "ACME|DUST", model="local_vol", kind="put", strike=90, on="best_of")]
    rows = mc.price_book(book, market=market, shocks=[0.1], greeks=True, samples=1 << 15)
    acme, both, dust = rows.risk
    exact = exact_risk((1, 100, 90, smile(1, 90), 0.01, -1), shocks={"shock_+10%": 0.1})
    assert_sums(acme, {"gamma": exact["gamma"]}, 0.1)
    assert_sums(acme, {name: exact[name] for name in ("delta", "vega", "shock_+10%")}, 0.03)
    assert_sums(both, {name: exact[name] for name in ("value", "rho")}, 0.02)
    assert_sums(both, {"theta": exact["theta"]}, 0.1)
    assert (both["underlying"], both["delta"], acme["value"], dust["value"]) == ("ACME|DUST", 0, 0, 0)
    assert (dust["delta"], dust["vega"], dust["shock_+10%"]) == pytest.approx((0, 0, 0), abs=1e-12)
    assert rows[0]["delta"] == pytest.approx([acme["delta"], 0])
