"""The measures of a link that networks report, and the PRP that each stands for."""

from collections.abc import Iterable
from decimal import Decimal
from enum import Enum

from mwncast_node.planning.formats.collector import FieldError, normalize_name, number_in, parse_prp, quoted

MAX_TQ = 255
OLSR_UNIT = 1024
"""olsrd's whole-number cost of an ETX of 1."""
OLSR_ETHERNET_COST = OLSR_UNIT // 10
OLSR_BROKEN_COST = 1 << 22
SUSPECT_COST = 10
"""If a network's best link costs this much, the costs are probably on some other scale."""


class Measure(Enum):
    PRP = "PRP"
    LOSS = "loss"
    TQ = "TQ"
    """batman-adv's chance that a packet arrives."""
    INVERSE_TQ = "metric"
    ETX = "ETX"
    """1 / (forward PRP x reverse PRP)."""
    OLSR_ETX = "cost"
    """ETX, but olsrd may cut an Ethernet link's to a tenth, and gives a broken link a fixed cost."""


class Scale:
    """Turns one file's values into PRPs. `cells` is all of them, as only together do they show the unit."""

    def __init__(self, measure: Measure, percent: bool, cells: Iterable[str], warnings: list[str]) -> None:
        self.measure, self.percent = measure, percent
        self._unit = 1
        if measure in (Measure.PRP, Measure.LOSS) or (measure is Measure.TQ and percent):
            return
        numbers = [
            found[0] for found in map(number_in, set(cells)) if found and found[0] > 0 and not found[1]
        ]
        whole = bool(numbers) and all(number == number.to_integral_value() for number in numbers)
        if measure is Measure.TQ:
            if whole and max(numbers) > 1:
                self._unit = MAX_TQ
                if max(numbers) <= 100:
                    warnings.append("TQ was taken as of 255; if it is a percentage, put % in its name")
            return
        least = {Measure.ETX: OLSR_UNIT, Measure.OLSR_ETX: OLSR_ETHERNET_COST}.get(measure)
        if whole and least and min(numbers) >= least:
            self._unit = OLSR_UNIT
        if numbers and (best := min(numbers) / self._unit) >= SUSPECT_COST:
            warnings.append(f"the best link's {measure.value} is {best:.4g}; a perfect link's was taken as 1")

    def prp(self, cell: str) -> float:
        if self.measure in (Measure.PRP, Measure.LOSS):
            return parse_prp(cell, self.percent, self.measure is Measure.LOSS)
        found = number_in(cell)
        if self.measure is Measure.TQ:
            if found and (self.percent or found[1]):
                return parse_prp(cell, percent=True)
            if not (found and 0 <= found[0] <= self._unit):
                raise self._refusal(
                    cell, f"a number from 0 to 1 or, on every link, a whole one up to {MAX_TQ}"
                )
            return abs(float(found[0] / self._unit))
        if normalize_name(cell).casefold() in ("inf", "infinite", "infinity", "∞"):
            return 0.0
        cost = found[0] / self._unit if found and not found[1] else Decimal(0)
        if self.measure is Measure.OLSR_ETX and cost > 0:
            cost = max(cost, Decimal(1))
        if cost < 1:
            raise self._refusal(cell, "a number of 1 or more")
        if cost * self._unit >= OLSR_BROKEN_COST:
            return 0.0
        return float(1 / (cost if self.measure is Measure.INVERSE_TQ else cost.sqrt()))

    def _refusal(self, cell: str, wanted: str) -> FieldError:
        name = self.measure.value
        return FieldError(
            f"the {name} {quoted(cell)} is not {wanted}" if normalize_name(cell) else f"the {name} is missing"
        )
