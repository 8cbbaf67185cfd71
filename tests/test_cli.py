import pytest

from jaxmc.cli import main
from tests.papers import ROWS

ROW_IDS = {
    "40-asset basket": "basket rho=0.2 K=50",
    "barrier basket": "barrier-basket K=50",
    "CIR caplet": "caplet K=0.08",
}


def test_demo_prints_each_option_by_both_methods(capsys):
    assert main(["demo", "--samples", "262144"]) == 0
    lines = capsys.readouterr().out.splitlines()
    for name, row_id in ROW_IDS.items():
        crude, adaptive = (line.removeprefix(name).split() for line in lines if line.startswith(name))
        assert (crude[0], adaptive[0], crude[-1], adaptive[-1]) == ("Crude", "RIS", "ok", "ok")
        for _, value, stderr, *_ in (crude, adaptive):
            assert abs(float(value) - ROWS[row_id]["recomputed"]["price"]) < 4 * float(stderr) < 0.04
        assert float(crude[3]) > 7 * float(adaptive[3])


@pytest.mark.parametrize("arguments", [[], ["demo", "--samples", "-5"], ["demo", "--seed", "-1"]])
def test_bad_arguments_exit_with_a_message(arguments, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(arguments)
    assert (arguments[1] if arguments else "command") in capsys.readouterr().err.splitlines()[-1]
