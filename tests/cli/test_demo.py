import math

import pytest

from jaxmc.cli import main
from tests.papers import ROWS

ROW_IDS = {
    "40-asset basket": "basket rho=0.2 K=50",
    "barrier basket": "barrier-basket K=50",
    "CIR caplet": "caplet K=0.08",
}


@pytest.mark.long
def test_demo_prints_each_option_by_each_method(capsys):
    assert main(["demo", "--samples", "262144"]) == 0
    lines = capsys.readouterr().out.splitlines()
    for name, row_id in ROW_IDS.items():
        crude, adaptive, auto = (line.removeprefix(name).split() for line in lines if line.startswith(name))
        assert [(row[0], row[-1]) for row in (crude, adaptive, auto)] == [
            ("Crude", "ok"),
            ("RIS", "ok"),
            ("Auto", "ok"),
        ]
        reference = ROWS[row_id]["recomputed"]
        for _, value, stderr, *_ in (crude, adaptive, auto):
            assert abs(float(value) - reference["price"]) < 4 * math.hypot(float(stderr), reference["stderr"]) < 0.04
        assert float(crude[3]) > 7 * float(adaptive[3]) > 28 * float(auto[3])


@pytest.mark.parametrize("arguments", [[], ["demo", "--samples", "-5"], ["demo", "--seed", "-1"]])
def test_bad_arguments_exit_with_a_message(arguments, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(arguments)
    assert (arguments[1] if arguments else "command") in capsys.readouterr().err.splitlines()[-1]
