"""The contracts in data/published_values.json, where each has its source."""

import json
from pathlib import Path

import jaxmc as mc

ROWS = {row["id"]: row for row in json.loads((Path(__file__).parent / "data/published_values.json").read_text("utf-8"))}

_MODELS = {"black_scholes": mc.BlackScholes, "heston": mc.Heston, "merton": mc.Merton}
_NAMES = {"vol_of_vol": "xi", "jump_intensity": "jump_rate", "log_jump_mean": "jump_mean", "log_jump_std": "jump_std"}


def model_of(row):
    given = row["model"]
    return _MODELS[given["type"]](**{_NAMES.get(name, name): x for name, x in given.items() if name != "type"})


def payoff_of(row):
    given = row["product"]
    terms, kind = (given["strike"], given["maturity"]), given["option"]
    match given["type"]:
        case "asian":
            return mc.Asian(*terms, given["fixing_times"], kind, average=given["average"])
        case "rainbow":
            return mc.European(*terms, kind, mc.BestOf() if given["aggregate"] == "max" else mc.WorstOf())
        case "basket":
            return mc.European(*terms, kind, mc.Basket(given["weights"]))
        case "barrier":
            call = mc.European(*terms, kind)
            return mc.Barrier(call, given["barrier"], given["direction"], given["knock"], rebate=given["rebate"])
        case "lookback":
            return mc.Lookback(*terms, kind, extremum=given["running_extremum"])
        case "digital":
            return mc.Digital(*terms, kind)
    return mc.European(*terms, kind)
