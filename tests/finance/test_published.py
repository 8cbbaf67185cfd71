import jax
import pytest

import jaxmc as mc
from tests.published import ROWS, model_of, payoff_of


@pytest.mark.long
@pytest.mark.parametrize("name", ROWS)
def test_a_published_value_is_met_at_the_default_settings(name):
    row = ROWS[name]
    result = mc.price(model_of(row), payoff_of(row), key=jax.random.key(0), samples=1 << 20)
    value, stderr = (row["product"].get("cash", 1) * float(figure) for figure in (result.value, result.stderr))
    scheme = 0.001 * row["value"] if row["model"]["type"] == "heston" else 0
    assert result.ok
    assert stderr < 0.005 * row["value"]
    assert abs(value - row["value"]) <= row["tolerance"] + 4 * stderr + scheme
