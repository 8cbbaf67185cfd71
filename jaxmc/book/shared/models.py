"""Which trades share their paths, and the model that they have in common."""

import hashlib
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from jaxmc.book.market.items import key_of
from jaxmc.book.market.quoted import MarketTerm
from jaxmc.book.reading.contracts import Terms, last_time, model_columns, model_of
from jaxmc.book.reading.slips import listed
from jaxmc.book.reading.trades import Trade
from jaxmc.book.structures import Structure, as_working_type
from jaxmc.core.checks import replaced
from jaxmc.engine.random import Stream
from jaxmc.finance.models.equity import CorrelatedModel, CorrelatedScheme, Diffusion, EquityModel
from jaxmc.finance.models.heston import Heston
from jaxmc.finance.models.vol_grid import VolGrid
from jaxmc.finance.pricing import Pricing
from jaxmc.finance.scripts.flows import ScriptFlows
from jaxmc.finance.shared.grids import horizon_for


def can_share(structure: Structure, problem: Pricing) -> bool:
    """Paths are shared where they take many steps. Exact ones cost less than reading a record, and err far less."""
    if problem.steps_given or not (
        isinstance(problem.model, CorrelatedModel) and issubclass(problem.scheme, Diffusion)
    ):
        return False
    flows = problem.payoff
    if "script" in dict(structure.fixed) and structure.has_early_exercise:
        return False
    if isinstance(flows, ScriptFlows) and (flows.is_perturbed or flows.listing.is_replayed):
        return False
    if structure.has_early_exercise:
        return problem.model.assets == 1 and issubclass(problem.scheme, CorrelatedScheme)
    return problem.stepping is not None and not problem.payoff.monitors.drivers


class SharedModel(NamedTuple):
    """Trades with equal ones share their paths. It follows from one trade alone, so no other can change its price.

    Attributes:
        items: the model's terms, up to the `horizon`; and the rate up to a script's last bond.
        origin: tells apart equal numbers that come from different rows of the market.
    """

    items: tuple[tuple[str, Any], ...]
    horizon: float
    has_early_exercise: bool
    origin: Any

    @classmethod
    def of(cls, trade: Trade) -> Self:
        terms, horizon = trade.terms, horizon_for(trade.terms["maturity"])
        columns = [column for column in model_columns(terms["model"]) if column in terms]
        ends = dict.fromkeys(columns, horizon) | {"rate": max(horizon, last_time(terms))}
        items = tuple(
            (own, terms[own].until(ends[own]) if isinstance(terms[own], MarketTerm) else terms[own]) for own in columns
        )
        places = tuple(getattr(vol, "place", None) for vol in listed(terms.get("vol")))
        stated = tuple(column for column in (*columns, "repo") if column in trade.stated)
        return cls(items, horizon, "exercise" in terms, (trade.underlyings, trade.currency, stated, places))

    @property
    def terms(self) -> Terms:
        return dict(self.items)

    def built(self, with_greeks: bool = False) -> EquityModel:
        """Raises `ArgumentError` if a number is invalid."""
        model: Any = model_of(_numbers(self.terms, with_greeks) | {"model": self.terms["model"]})
        return jax.tree.map(as_working_type, model)

    def under(self, model: EquityModel, terms: Terms) -> EquityModel:
        """The `built` model with other terms, unchecked."""
        own = self.terms
        return replaced(model, **_numbers({name: term for name, term in terms.items() if term is not own[name]}, False))


def _numbers(terms: Terms, with_greeks: bool) -> dict[str, Any]:
    return {
        name: term.numbers(with_greeks) if isinstance(term, MarketTerm) else as_working_type(term)
        for name, term in terms.items()
        if name != "model"
    }


def stream_of(names: tuple[str, ...], seed: int) -> Stream:
    """No number of the market enters it, so two runs on different markets have the same noise."""
    text = f"{seed}|{'|'.join(map(key_of, names))}"
    return Stream(np.frombuffer(hashlib.blake2b(text.encode(errors="surrogatepass"), digest_size=8).digest(), "<u4"))  # pyright: ignore[reportArgumentType]


def typical_vols(model: Any, horizon: float) -> np.ndarray:
    """Of each asset near its spot, up to the horizon. They set the sizes of bumps and grids, and need not be exact."""
    if isinstance(model, Heston):
        return np.broadcast_to(np.sqrt((model.v0 + model.theta) / 2), model.assets)
    if not isinstance(surface := model.vol, VolGrid):
        return np.broadcast_to(surface, model.assets)
    spots, spans = np.broadcast_to(model.spot, model.assets), np.diff(np.minimum(surface.times, horizon), prepend=0)
    smiles = zip(spots, surface.spots, surface.vols, strict=True)
    vols = np.array([[np.interp(spot, nodes, row) for row in rows] for spot, nodes, rows in smiles])
    return np.sqrt((spans * vols**2).sum(axis=1) / spans.sum(axis=1))
