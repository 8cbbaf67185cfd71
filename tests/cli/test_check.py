from jaxmc.cli import check, main
from jaxmc.core import elementary


def test_a_device_with_a_poor_exp_fails_and_says_where(monkeypatch, capsys):
    exp = elementary.exp
    monkeypatch.setattr(elementary, "exp", lambda x: exp(x) * (1 + 116 * 2.0**-23))
    monkeypatch.setattr(check, "_price_tests", lambda mesh: ())
    assert main(["check"]) == 1
    assert capsys.readouterr().out.endswith("These failed: exp\n")
