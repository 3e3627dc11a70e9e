"""What the name of a table's column, or of an edge's attribute, says that it holds."""

import re
import unicodedata
from collections.abc import Sequence

from mwncast_node.planning.formats.collector import FieldError, quoted
from mwncast_node.planning.formats.measures import Measure

ROLES = ("from", "to", "prp")
MAX_COLUMNS = 256

_END = "(?:node|host)?(?:{})(?:node|host)?(?:name|id)?"
_RATE = "(?:mean|avg|average|link|packet|frame)*(?:{})(?:probability|prob|ratio|rate)?(?:mean|avg)?"
_LOST = "loss(?:es)?|lost|drop(?:s|ped)?|errors?|erasures?|erased|missed|missing|failed|failures?"
_UNITS = "(?:packets?|pkts?|frames?|datagrams?|fraction|frac|share|ping|udp|measured|of)*"
_NLQ = _RATE.format("nlq|neighbou?rlinkquality")
_MEASURES = {
    "prp": Measure.PRP,
    _RATE.format("prp|pdr|prr|psr|delivery|reception|success"): Measure.PRP,
    _RATE.format("loss|per|plr|error|erasure|drop"): Measure.LOSS,
    _RATE.format("p|prob|probability|quality|lq|reliability|weight|value"): Measure.PRP,
    _NLQ: Measure.PRP,
    _RATE.format("tq"): Measure.TQ,
    _RATE.format("etx"): Measure.ETX,
    _RATE.format(f"{_UNITS}(?:{_LOST}|fer|bler){_UNITS}"): Measure.LOSS,
}
# For each role, patterns for its name, most specific first: a table may have both `pdr` and `weight`.
_NAMES = {
    "from": [
        "from",
        _END.format("from|source|src|sender|tx|transmitter|origin") + "|node[1a]",
        "(?:lasthop|local)ip",
    ],
    "to": [
        "to",
        _END.format("to|target|dst|dest|destination|receiver|rx|neighbou?r") + "|node[2b]",
        "(?:dest|destination|remote)ip",
    ],
    "prp": list(_MEASURES),
}
_MENTIONS_LOSS = re.compile(f"(?!1|no|un|without).*(?>{_LOST}|verlust|perte|p[eé]rdida)(?!less|free)")
_PERCENT = re.compile("[%％]|percent|pct", re.IGNORECASE)


def word(cell: str) -> str:
    """A header's cell without case, spacing, punctuation or units."""
    plain = unicodedata.normalize("NFKC", cell[:80]).casefold()
    return re.sub(r"\(.*\)|\[.*\]|(?:\bin )?(?:%|percent(?:age)?|pct)|[\W_]", "", plain)


def says_percent(cell: str) -> bool:
    return _PERCENT.search(cell) is not None


def measure_of(name: str) -> Measure | None:
    plain = word(name)
    return next((measure for pattern, measure in _MEASURES.items() if re.fullmatch(pattern, plain)), None)


def mentions_loss(name: str) -> bool:
    return _MENTIONS_LOSS.match(word(name)) is not None


def candidates(header: Sequence[str]) -> dict[str, list[int]]:
    """For each of from, to and prp, the columns with the surest name for it."""
    words = [word(cell) for cell in header] if len(header) <= MAX_COLUMNS else []
    found = {}
    for role, patterns in _NAMES.items():
        for pattern in patterns:
            if columns := [at for at, each in enumerate(words) if re.fullmatch(pattern, each)]:
                found[role] = columns
                break
    return found


def only(role: str, columns: list[int], header: Sequence[str], noun: str = "column") -> int:
    if len(columns) > 1:
        both = " and ".join(quoted(header[at]) for at in columns[:2])
        raise FieldError(f"the {noun}s {both} could each be the {role} {noun}; call just one of them {role}")
    return columns[0]


def nlq_beside(header: Sequence[str], chosen: int) -> int | None:
    """The column of NLQ, if the chosen one is LQ. Together they have OLSR's directions."""
    if word(header[chosen]) not in ("lq", "linkquality"):
        return None
    return next((at for at, cell in enumerate(header) if re.fullmatch(_NLQ, word(cell))), None)
