"""Recognising labels: columns that plainly cannot affect a price. A name with an unlisted word is not one."""

import re

from jaxmc.book.reading.columns import TERM_WORDS, spelling, squeezed, words_of


def _words(*groups: str) -> frozenset[str]:
    return frozenset(" ".join(groups).split())


# A name that ends in one of these is a label, as "Murex ID" is, unless it has a word of `_TERMS`, as "curve name" does.
_HEADS = _words(
    "trader desk counterparty cpty client customer broker dealer manager owner user team department office entity",
    "id identifier uuid guid ticket isin cusip sedol figi ric wkn valoren lei uti usi upi name email phone url",
    "comment remark memo description desc narrative label tag book portfolio folder account system",
    "strategy theme group region country city sector industry venue blotter",
)
_TERMS = TERM_WORDS | _words(
    "call curve surface calendar fx quanto script fixing weight share amount price spread margin fee factor ratio",
    "discount discounting collateral numeraire schedule reset lockout payout",
)
# These say who made a trade, where it is kept, or how it is classed.
_SUBJECTS = _HEADS | _words(
    "sale salesperson salesman marketer structurer pm analyst author contact approver reviewer operator",
    "cpt cp ctp cpy ctpy cparty cntrpty cntpty counterpart party custodian clearer ccp issuer company firm bank fund",
    "acct acc dept division business branch bookrunner subbook subportfolio subaccount ptf pf strat sleeve mandate",
    "location exchange mic platform source provider vendor contributor feed origin channel centre center house subdesk",
    "affiliate agent investor originator inputter coverage jurisdiction",
    "rating category classification segment status state version revision product instrument security",
    "ticker symbol bloomberg bbg reuters cfi netting agreement isda csa timestamp confirmation confirm audit",
    "compliance regulatory mifid emir accounting ledger gl project campaign note text link commentary annotation",
    "ref batch row line index seq sequence serial title info information detail unnamed lifecycle workflow purpose",
    "cleared confirmed reason rationale family typology tier structure",
)
# These only narrow a subject down, as in "legal entity" or "parent trade number".
_QUALIFIERS = _words(
    "trade trading deal order transaction txn booking legal internal external ext int parent sub master gics",
    "front middle back fo mo bo ops operations our their your other additional general counter cost profit",
    "code number no num nbr nr key type class set area person rep initials address s to",
    "prime executing clearing hedge risk credit data file free full of the 0 1 2 3 4 5 #",
)
# "Trade date" and "approved by" are labels, whereas "start date" and "strike date" are terms.
_DEALING = _words("trade traded trd deal dealt transaction txn booking booked exec execution executed")
_EVENTS = _DEALING | _words(
    "entry entered input order signed off",
    "create created creation modified modification changed edited updated update amended amendment approved approval",
    "checked reviewed verified validated confirmed confirmation captured exported export report snapshot quote as asof",
)
_OF_EVENTS = _words("date dt time datetime timestamp ts at on by of last utc")
# One of these followed by a word of `_NUMBERS` is a label: "trade no", but not "no call".
_NUMBERED = _words("trade deal order transaction txn booking contract position leg reference")
_NUMBERS = _words("id no num nbr nr number code key ref #")
_PHRASES = _words(
    "assetclass costcenter costcentre profitcenter profitcentre businessunit bu tradingunit marketcap no sn srno",
    "tradetype dealtype ordertype transactiontype tradedatetime cparty signoff giveupbroker",
    "nettingset nettingsetid nettingsetname",
    "shortname longname underlyingname underlyingticker underlyingisin underlyingdescription underlyingid",
)
_JOINED = re.compile(r"(?<=[^\W\d_])(id|name|code|date|time|timestamp|ref|reference|by|no|number|type|status|\d)$")
# An aside, as in "Trade ID (Murex)", counts only if it names a term, as in "Ref (spot)".
_ASIDE = re.compile(r"(?<=\w\w)\W*\([^()]*\)$")


def is_label(name: str) -> bool:
    return squeezed(name) in _PHRASES or any(map(_is_label, _splits(name)))


def is_trade_date(label: str) -> bool:
    """Whether a label says when the trade was done, as "Date Traded" and "exec_time" do."""
    events = (set(words) - _OF_EVENTS for words in _splits(label))
    return any(event and event <= _DEALING for event in events)


def _splits(name: str) -> list[list[str]]:
    """Each way to split a name into words: "CounterParty" may be one word, and "tradedate" two."""
    name = _ASIDE.sub(lambda aside: "" if _TERMS.isdisjoint(words_of(aside[0])) else aside[0], name)
    splits = words_of(name), spelling(name).split("_"), _JOINED.sub(r"_\1", spelling(name)).split("_")
    return [[_singular(word) for word in words] for words in splits if any(words)]


def _singular(word: str) -> str:
    return word[:-1] if word.endswith("s") and word[:-1] in _SUBJECTS else word


def _is_label(words: list[str]) -> bool:
    first, *rest = words
    if rest and first in _NUMBERED and _NUMBERS.issuperset(rest):
        return True
    if words[-1] in ("cost", "profit"):  # Unlike a cost centre, a fund's cost may be a term.
        return False
    # As the first word, "reference" may mean a note's starting spot. Later, it means an id.
    found = {first, *("ref" if word == "reference" else word for word in rest)}
    if found <= _EVENTS | _OF_EVENTS and not found & _SUBJECTS:
        return bool(found & _EVENTS) and (bool(found & _OF_EVENTS) or first.endswith(("ed", "asof")))
    if found <= _SUBJECTS | _QUALIFIERS | _EVENTS | _OF_EVENTS:
        # The date of an event is a label, but that of an issuer or an index may be a term.
        return bool(found & _SUBJECTS) and (bool(found & _EVENTS) or found.isdisjoint(_OF_EVENTS - {"of", "timestamp"}))
    return words[-1] in _HEADS and not found & _TERMS
