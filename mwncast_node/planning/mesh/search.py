"""The search for the order that needs the fewest frames.

Greedy orders are already within a few percent of the best that is known. From the best of them, each step
takes a few neighbouring senders out or puts one in, mends the plan greedily, and solves the new order.
"""

import random
from collections.abc import Sequence

from mwncast_node.planning.budget import WorkBudget
from mwncast_node.planning.mesh.graph import Graph
from mwncast_node.planning.mesh.levels import shallowest_levels
from mwncast_node.planning.mesh.ordering import ENOUGH, Frames, Solution, Spread, places_in, solve_order

NO_GAIN = 1 - 1e-4
TEMPERATURE = 0.05
"""The mean number of frames a packet by which a step may be worse and still be taken."""
MOST_REMOVED = 6
INSERTIONS = 0.3
"""The part of the steps that put a sender in."""
BASE_PRICE = 0.1
"""Added to each node's price where it guides a choice, so that nodes that are served in passing count too."""
CRUMB = 0.1
CRUMB_COST = 1.002
"""A relay with fewer frames a packet than a crumb is dropped if the total grows by no more than this."""


class OrderSearch:
    def __init__(self, graph: Graph, budget: WorkBudget) -> None:
        self._graph, self._budget = graph, budget
        self._draw = random.Random(0).random

    def greedy(self) -> Solution:
        """The best of three greedy orders, two of which give more weight to nodes that hear badly."""
        graph, found = self._graph, list[Solution]()
        for measure in (max, len, sum):
            weights = [1 / measure(links.values()) if links else 0.0 for links in graph.into]
            spread = Spread(graph, self._budget, None if measure is len else weights)
            found.append(self._polish(self._solve(spread.run({}, [0.0] * graph.size).order)))
            if self._budget.spent:
                break
        return min(found, key=lambda solution: solution.total)

    def resume(self, frames: Frames, levels: Sequence[float]) -> Solution:
        """Solve another table's senders at their levels. More are added only if those leave a node out."""
        graph = self._graph
        kept = solve_order(graph, sorted(frames, key=levels.__getitem__), self._budget, levels)
        if kept is not None:
            return kept
        spread = Spread(graph, self._budget).run(frames, levels)
        return self._solve([node for node in spread.order if node in spread.frames])

    def flatten(self, solution: Solution, enough: float) -> Solution:
        """Move each node up to where it has `enough` of its symbols, and make up the rest from there."""
        graph = self._graph
        levels = shallowest_levels(graph, solution.order, solution.offers(), enough)
        deepest = max(levels[node] for node in solution.frames)
        # A node that is served early enough may send too, if its frames are worth their air.
        worth = self._worth(solution, levels)
        senders = [
            n for n in solution.order if n in solution.frames or (worth[n] > 1 and levels[n] <= deepest)
        ]
        return self._solve(sorted(senders, key=levels.__getitem__), levels)

    def improve(self, best: Solution, patience: int) -> Solution:
        """Step until the budget is spent, or `patience` steps in a row find nothing better."""
        current, idle = best, 0
        while idle < patience and not self._budget.spent:
            found = self._step(current)
            idle = 0 if found.total < best.total * NO_GAIN else idle + 1
            if found.total < current.total + 2 * TEMPERATURE * self._draw() ** 2:
                current = found
            if not idle:
                best = found
        return best

    def without_crumbs(self, solution: Solution) -> Solution:
        """Every relay decodes, repairs and reports, so one that sends next to nothing is not worth having."""
        crumbs = sorted((frames, node) for node, frames in solution.frames.items() if frames < CRUMB)
        levels = shallowest_levels(self._graph, solution.order, solution.offers(), ENOUGH)
        for _, crumb in crumbs:
            if self._budget.spent:
                break
            senders = sorted((node for node in solution.frames if node != crumb), key=levels.__getitem__)
            found = solve_order(self._graph, senders, self._budget, levels)
            if found is not None and found.total <= solution.total * CRUMB_COST:
                solution = found
        return solution

    def _step(self, current: Solution) -> Solution:
        graph, draw = self._graph, self._draw
        given, favour = dict(current.frames), {}
        weights = [(BASE_PRICE + price) * (0.5 + draw()) for price in current.prices]
        centre = self._pick({node: weights[node] for node in range(1, graph.size)})
        near = [node for node in (centre, *graph.into[centre]) if node in given]
        removed = 1 + int(draw() * MOST_REMOVED)
        if draw() < INSERTIONS:
            added = self._pick({node: prp * prp for node, prp in graph.into[centre].items()})
            given[added] = given.get(added, 0.0) + (1 + draw()) / 2 / graph.into[centre][added]
            near, removed = [node for node in near if node != added], removed // 3
        elif draw() < 0.5:
            near = sorted({*near, *(node for sender in near for node in graph.into[sender] if node in given)})
        for node in sorted(near, key=lambda _: draw())[:removed]:
            del given[node]
            favour[node] = 0.1 + 0.9 * draw()
        return self._settle(
            current, Spread(graph, self._budget, weights).run(given, self._ranks(current), favour)
        )

    def _polish(self, solution: Solution) -> Solution:
        """Reorder the same frames and solve again, which can only help, for as long as it does."""
        while not self._budget.spent:
            spread = Spread(self._graph, self._budget).run(solution.frames, self._ranks(solution))
            before, solution = solution, self._settle(solution, spread)
            if solution.total > before.total * NO_GAIN:
                break
        return solution

    def _ranks(self, solution: Solution) -> list[float]:
        """Senders that are dear to serve tend to go late, where they hear more."""
        return [
            (price + 3 * BASE_PRICE) * self._draw() if node in solution.frames else -1.0
            for node, price in enumerate(solution.prices)
        ]

    def _settle(self, last: Solution, spread: Spread) -> Solution:
        """Solve for the spread's senders, and any node whose frame is worth over 1 at the last prices."""
        worth = self._worth(last, places_in(spread.order))
        return self._solve([node for node in spread.order if node in spread.frames or worth[node] > 1 + 1e-6])

    def _worth(self, last: Solution, places: Sequence[int]) -> list[float]:
        """What a frame from each node would save, were the nodes in these places."""
        graph = self._graph
        worth = [0.0] * graph.size
        for node, price in enumerate(last.prices):
            if price > 1e-9:
                self._budget.spend(len(graph.into[node]))
                place = places[node] if node in last.frames else graph.size
                for sender, prp in graph.into[node].items():
                    if places[sender] < place:
                        worth[sender] += price * prp
        return worth

    def _solve(self, senders: Sequence[int], levels: Sequence[int] | None = None) -> Solution:
        solution = solve_order(self._graph, senders, self._budget, levels)
        assert solution is not None, "these senders were chosen to serve every node"
        return solution

    def _pick(self, odds: dict[int, float]) -> int:
        left = self._draw() * sum(odds.values())
        for node, chance in odds.items():
            if (left := left - chance) <= 0:
                return node
        return next(iter(odds))
