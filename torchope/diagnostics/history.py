"""What the past foretells beyond the state: the traces that a Markov state lacks.

If the state is Markov, a row's outcomes less their means given (S, U, A) have mean 0 whatever came before. So
those residuals are regressed on each trace's own residual. Families join one at a time, the most telling
first, for as long as held-out trajectories clearly gain in normal log likelihood.

Held-out rows show a gain only from a t of about 5, and two memories bias every value well before that: an
action that goes on paying, and a measurement that is read with noise. So each has a score test too.

The last action also joins if it foretells the next one. Such a habit may hide whole paths from the logs, as
when no one ever stops a drug, and only a state that holds it can show that.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import torch
from scipy.special import chdtrc
from torch import Tensor

from torchope.diagnostics.independence import LEAST_PAIRS, Conditioning
from torchope.diagnostics.steps import conditioning, step_terms
from torchope.features.encoding import CODE_WIDTH, soften, standardised
from torchope.features.folds import Clusters
from torchope.features.grouping import total
from torchope.features.history import ACTION, PROXIES, STATE, Trace, readings, running_mean
from torchope.features.regressions import ridge
from torchope.features.representation import Representation, outer
from torchope.features.transitions import Transitions
from torchope.latent.posterior import Posterior

RATES, SLOWEST = (0.0, 0.3, 0.5, 0.7, 0.85), 0.95
MOST_RATES, MOST_TRACES, MOST_COLUMNS, FOLDS = 2, 10, 8, 5
# Standard errors, and log likelihood a row: for the first trace, for those that follow it, and for a warning.
FIRST, FURTHER, LEFT = (2.5, 1e-3), (1.0, 2e-4), (3.0, 3e-3)
# The score tests' levels, and the least log likelihood a row: for each of those two memories.
LINGERING, BLURRED = (0.025, 2e-4), (0.005, 1e-3)
IN_TABLES = (0.005, 2e-4)  # a false finding costs a table its exactness
STEERING = 0.05  # the level of the test that the action moves anything but the reward
TESTED_RATE = 0.5  # the means at other rates go so closely with it that one test serves all
ROWS = 30_000  # enough to show the least gain that counts
# Errors of fit go together too. So neither side's residual counts as smaller than this share of its spread.
BLUR = 0.25

Family = tuple[Trace, ...]  # of one rate


def find_history(
    data: Transitions,
    features: Representation,
    posterior: Posterior | None,
    signs: str | None,
    known: Sequence[Trace] | None = None,
    sides: tuple[Tensor, Tensor] | None = None,
) -> tuple[Trace, ...]:
    """If some traces are `known` to be in the state, this finds what they leave.

    It looks beyond the confounder too, given a `posterior`, or the two `sides` W and Z of a bridge. `signs`
    is the source that tells of earlier confounders.
    """
    if (past := _Past.of(data, features, posterior, sides)) is None:
        return ()
    rates = RATES if known is None else (*RATES, SLOWEST)
    outcomes = past.outcomes()

    def chosen(steered: bool) -> list[Trace]:
        offered = _families(data, rates, signs, steered)
        families = (tuple(one for one in family if one not in (known or ())) for family in offered)
        return past.chosen(outcomes, list(filter(None, families)), FIRST if known is None else LEFT)

    if (found := chosen(steered=True)) and not past.action_steers(signs):
        found = chosen(steered=False)
    if known is not None:
        return tuple(found)
    logged = posterior is not None and posterior.propensities_logged
    habit = [] if logged or Trace(ACTION) in found else past.habits()
    if not _too_many_categories(data):
        paid, moves = outcomes.tensor_split([2], 1)
        means = list(_families(data, RATES[1:], signs))
        if not (found or data.discrete):
            found = past.tested(moves, STATE, means[2::3], habit, BLURRED)
        if all(trace.source != ACTION for trace in found):
            bar = IN_TABLES if data.discrete else LINGERING
            found += past.tested(paid, ACTION, means[::3], found + habit, bar)
    return (*found, *habit)


def proxies_remember(data: Transitions, features: Representation) -> bool:
    """Whether the past foretells the proxies, as it does if the confounder lasts or follows the action."""
    if (past := _Past.of(data, features, None)) is None:
        return False
    past, offered = (
        past.before_acting(),
        [(Trace(source, rate),) for source in (PROXIES, ACTION) for rate in (0.0, 0.7)],
    )
    return bool(past.chosen(past.left_of(PROXIES), offered, FIRST))


def habits(data: Transitions, features: Representation) -> tuple[Trace, ...]:
    """The last action, if it foretells the next."""
    past = _Past.of(data, features, None)
    return tuple(past.habits()) if past else ()


def outcomes_of(data: Transitions) -> tuple[Tensor, Tensor]:
    """Each row's reward and ending, and how its state moved."""
    paid, moves = torch.stack([data.reward, data.terminal.double()], 1), []
    for column, size in enumerate(data.state_sizes[: min(data.own_columns, 2 * MOST_COLUMNS)]):
        here, there = (data.states[state, column] for state in (data.state, data.next_state))
        after = readings(replace(data, state=data.next_state), Trace(STATE, 0.0, column))[:, :2]
        moves += [after if size else (there - here)[:, None]] * bool((here != there).any())
    return paid, torch.cat([paid[:, :0], *moves], 1)


def clearly_gains(gains: Tensor, rows: int, bar: tuple[float, float]) -> bool:
    """From each held-out cluster's gain in log likelihood."""
    errors, least = bar
    return bool(gains.sum() > max(errors * float((gains - gains.mean()).norm()), least * rows))


def _too_many_categories(data: Transitions) -> bool:
    """A mean would turn such a table into measurements, and a kernel makes little of it."""
    return data.discrete and max(data.state_sizes) > CODE_WIDTH


def _families(
    data: Transitions, rates: Sequence[float], signs: str | None, steered: bool = True
) -> Iterator[Family]:
    """A filter of a hidden state reads its signs and what moved it at one rate, so those join together.

    An action that has `steered` none of the signs must earn its own place. Its mean is the costliest trace,
    as few trajectories have the one that a target would give them.
    """
    later = data.follows.nonzero()[:50_000, 0]
    own = data.own_columns
    changes = (data.states[data.state[later], :own] != data.states[data.state[later - 1], :own]).any(0)
    columns = [column for column in changes.nonzero()[:, 0].tolist() if data.state_sizes[column] < CODE_WIDTH]
    if _too_many_categories(data):
        rates, signs = [0.0], None
    for rate in rates:
        action, causes = (Trace(ACTION, rate),), (Trace(signs, rate),) if signs else ()
        states = tuple(Trace(STATE, rate, column) for column in columns[:MOST_COLUMNS])
        yield from (action, causes + action * steered)
        yield states if data.discrete and not rate else states + action * steered + causes


@dataclass(frozen=True, eq=False)
class _Past:
    data: Transitions
    given: Conditioning
    rows: Tensor  # those of `data` that are `given`
    sides: tuple[Tensor, Tensor] | None = None

    @classmethod
    def of(
        cls,
        data: Transitions,
        features: Representation,
        posterior: Posterior | None,
        sides: tuple[Tensor, Tensor] | None = None,
    ) -> "_Past | None":
        given, rows = conditioning(data, features, posterior, Clusters.stretches(data), ROWS)
        enough = int(given.data.follows.sum()) >= LEAST_PAIRS and int(given.cluster[-1]) >= FOLDS
        return cls(data, given, rows, sides) if enough else None

    def before_acting(self) -> "_Past":
        return replace(self, given=replace(self.given, data=self.given.data.without_actions()))

    def outcomes(self) -> Tensor:
        paid, moves = outcomes_of(self.given.data)
        return torch.cat([self.left(paid), self.left(moves, self.given.data.moved)], 1)

    def habits(self) -> list[Trace]:
        past = self.before_acting()
        return past.chosen(past.left_of(ACTION), [(Trace(ACTION),)], FIRST)

    def action_steers(self, signs: str | None) -> bool:
        """Whether it foretells the next state, or the next row's `signs`."""
        past, data = self.before_acting(), self.given.data
        later = past.left(outcomes_of(data)[1], data.moved)
        if signs:
            causes = past.left_of(signs) * data.follows[:, None]
            later = torch.cat([later, causes.roll(-1, 0)], 1)
        acted = past.left_of(ACTION)
        chances = [self._chance(acted * one[:, None]) for one in later.T]
        return min(chances, default=1.0) * len(chances) < STEERING

    def tested(
        self,
        targets: Tensor,
        source: str,
        offered: list[Family],
        known: list[Trace],
        bar: tuple[float, float],
    ) -> list[Trace]:
        """The best family, if its traces of the `source` foretell the targets beyond those `known`."""
        telling = [tuple(trace for trace in family if trace.source == source) for family in offered]
        terms, blocks = self._terms([*telling, tuple(known)])
        if not len(blocks[0]) * targets.shape[1]:
            return []
        if known:
            last = terms[:, blocks[-2]]
            terms = terms - last @ ridge(last, terms, 1.0)
        parts = {
            family: terms[:, block[:MOST_COLUMNS]]
            for family, block in zip(offered, blocks[:-2:2], strict=True)
        }
        part = next(part for family, part in parts.items() if family[0].rate == TESTED_RATE)
        gains = {family: _gain(part, targets) for family, part in parts.items()}
        best, (level, least) = max(gains, key=gains.__getitem__), bar
        return list(best) if self._chance(outer(part, targets)) < level and gains[best] > least else []

    def _chance(self, scores: Tensor) -> float:
        """Of sums so far from 0, if the rows' scores have mean 0."""
        sums = total(scores, self.given.cluster, int(self.given.cluster[-1]) + 1)
        variances, axes = torch.linalg.eigh(sums.T @ sums)
        squares = ((sums.sum(0) @ axes).square() / variances)[variances > 1e-6 * variances[-1]]
        return float(chdtrc(len(squares), float(squares.sum()))) if len(squares) else 1.0

    def left_of(self, source: str) -> Tensor:
        return self.left(readings(self.data, Trace(source))[self.rows])

    def left(self, values: Tensor, shown: Tensor | None = None) -> Tensor:
        """The residuals' posterior means, each over its spread."""
        given, values = self.given, soften(standardised(values))
        found = torch.zeros_like(values)
        for belief in given.belief.T if shown is None else given.belief.T * shown:
            found += belief[:, None] * given.regression(values, belief * given.mass)
        if self.sides:
            # W's error has no past, so nor has what a regression on W leaves, with Z for instrument.
            weight = given.mass if shown is None else given.mass * shown
            w, z = ((weight > 0)[:, None] * given.regression(side[self.rows], weight) for side in self.sides)
            foretold = weight[:, None] * (z @ ridge(z, w, 1.0))
            found -= w @ torch.linalg.solve(foretold.T @ w + torch.eye(w.shape[1]).to(w), foretold.T @ found)
        found *= (given.mass / given.mass.mean()).sqrt()[:, None]
        return found / found.square().mean(0).clamp_min(BLUR**2).sqrt()

    def chosen(self, targets: Tensor, offered: Sequence[Family], bar: tuple[float, float]) -> list[Trace]:
        terms, blocks = self._terms(offered)
        width = terms.shape[1]
        fold, used = self.given.cluster % FOLDS, self.rows[:0]
        found: list[Trace] = []
        parts = [torch.cat([terms[fold == one], targets[fold == one]], 1) for one in range(FOLDS)]
        sums = torch.stack([part[:, :width].T @ part for part in parts])
        sums[:, :, :width].diagonal(dim1=1, dim2=2).add_(
            BLUR**2 * len(terms) / FOLDS * (terms.square().mean(0) < BLUR**2) + 1
        )

        def slopes(columns: Tensor) -> Tensor:
            others = (sums.sum(0) - sums)[:, columns]
            return torch.linalg.solve(others[:, :, columns], others[:, :, width:])

        def gain(columns: Tensor) -> float:
            fitted, held = slopes(columns), sums[:, columns]
            return float((fitted * (2 * held[:, :, width:] - held[:, :, columns] @ fitted)).sum())

        def misses(columns: Tensor) -> Tensor:
            predicted = (terms[:, columns] @ slopes(columns))[
                fold, torch.arange(len(fold), device=fold.device)
            ]
            return total(
                (targets - predicted).square().sum(1) / 2, self.given.cluster, int(self.given.cluster[-1]) + 1
            )

        before = misses(used)
        while len(found) < MOST_TRACES:
            rates = {trace.rate for trace in found} | {0.0}
            trials = {
                place: joined
                for place, block in enumerate(blocks)
                if len(joined := torch.cat([used, block]).unique()) > len(used)
                and len(rates | {offered[place // 2][0].rate}) <= 1 + MOST_RATES
            }
            if not trials:
                break
            best = max(sorted(trials), key=lambda place: gain(trials[place]))
            after = misses(trials[best])
            if not clearly_gains(before - after, len(fold), FURTHER if found else bar):
                break
            found, used, before = list(dict.fromkeys([*found, *offered[best // 2]])), trials[best], after
        return found

    def _terms(self, offered: Sequence[Family]) -> tuple[Tensor, list[Tensor]]:
        """The traces, less what the state, action and step tell of them.

        Also the columns of each family, in turn alone and times the action.
        """
        given, sample = self.given, self.data.take(self.rows)
        acted, read = readings(given.data, Trace(ACTION))[:, :1], cache(partial(readings, sample))
        parts, places, width = [], {}, 0
        for trace in dict.fromkeys(trace for family in offered for trace in family):
            now = standardised(running_mean(sample, read(replace(trace, rate=0.0)), trace.rate)[0])
            for crossed, part in enumerate((now, outer(now, acted))):
                parts.append(part)
                places[trace, crossed] = range(width, width := width + part.shape[1])
        terms = given.regression(torch.cat([*parts, step_terms(given.data)], 1), given.mass)
        terms, steps = (terms * (given.mass / given.mass.mean()).sqrt()[:, None]).tensor_split([width], 1)
        blocks = [
            [at for trace in family for at in places[trace, crossed]]
            for family in offered
            for crossed in (0, 1)
        ]
        return terms - steps @ ridge(steps, terms, 1.0), list(map(self.rows.new_tensor, blocks))


def _gain(terms: Tensor, targets: Tensor) -> float:
    """In log likelihood a row, on the rows that were fitted."""
    gram, cross = terms.T @ terms / len(terms), terms.T @ targets / len(terms)
    gram.diagonal().add_(BLUR**2 * (gram.diagonal() < BLUR**2) + 1 / len(terms))
    return float((cross * torch.linalg.solve(gram, cross)).sum()) / 2
