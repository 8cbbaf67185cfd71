import jax
import pytest

import jaxmc as mc
from tests.published import ROWS, model_of, payoff_of
from tests.support import some_dear

# Each has another number of steps or another payoff, and so another program.
DEAR = {"asian_geo_heston_182d_K90", "asian_geo_heston_365d_K100", "asian_geo_heston_91d_K100", "heston_kahl_jaeckel"}
DEAR |= {"heston_andersen_III_K100", "heston_lewis_put_K100"}


@pytest.mark.long
@pytest.mark.parametrize("name", some_dear(ROWS, *DEAR))
def test_a_published_value_is_met_at_the_default_settings(name):
    row = ROWS[name]
    result = mc.price(model_of(row), payoff_of(row), key=jax.random.key(0), samples=1 << 20)
    value, stderr = (row["product"].get("cash", 1) * float(figure) for figure in (result.value, result.stderr))
    scheme = 0.001 * row["value"] if row["model"]["type"] == "heston" else 0
    assert result.ok
    assert stderr < 0.005 * row["value"]
    assert abs(value - row["value"]) <= row["tolerance"] + 4 * stderr + scheme
