"""Policies that are code, and so must be asked what they do: functions, modules and models."""

import os
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from torchope.base.errors import TorchopeError, memory_advice
from torchope.logs.distributions import TOLERANCE
from torchope.logs.rows import Rows
from torchope.logs.spelling import shown
from torchope.policies.answers import Named, item_chances, shares
from torchope.policies.arrays import checked
from torchope.policies.batches import check_alone, parameters
from torchope.policies.doses import Random, as_doses, as_random, drawn_doses
from torchope.policies.items import BY_STEP, over_groups, refusal, with_unlisted
from torchope.policies.sampling import expected, is_steady, seeded
from torchope.policies.target import Recall, Stepping, Target

BATCH, DOSE_DRAWS = 16_384, 8
LISTED_CELLS = 2**22  # states times a catalogue's actions, in one call
PROBES = 2**17  # pairs of a state and a step, at which a policy is asked whether it changes
EARLY = 8

# What to do about an error in the user's code, if its cause can be told.
Cure = Callable[[BaseException], str | None]


@dataclass(frozen=True)
class Rule:
    name: str
    ask: Callable[[np.ndarray], Any]  # from some of `Rows.own_states()` to an answer that `shares` reads
    network: Any = None  # if it is a torch module, it is in eval mode meanwhile
    cure: Cure | None = None
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()
    # `ask` at a step since the start, or at one for each state, or with none given.
    ask_at: Callable[[np.ndarray, np.ndarray | int | None], Any] | None = None
    given_natural: Callable[[Any], "Rule"] | None = None  # if it reads the natural action: itself, told that
    # If it reads the past or the proxies: the rule to ask in its place, and the situations to ask it in.
    recalling: Callable[[], tuple["Rule", Rows, Recall]] | None = None


def from_rule(rule: Rule, rows: Rows, levels: tuple | None, once: bool) -> Target:
    drawn = False  # whether it answers with a distribution of doses, whose draws are averaged already
    answer: Any = None  # the latest

    def noted(points: np.ndarray) -> Any:
        nonlocal drawn, answer
        answer = rule.ask(points)
        drawn = rows.dose is not None and as_random(answer) is not None
        return answer

    def ask(states: np.ndarray) -> np.ndarray:
        return answers_to(rule, noted, rows.own_states()[states], rows, levels)

    def law(states: np.ndarray) -> np.ndarray:
        with users_code(f"The policy {rule.name}"):
            return parameters(rule.ask(rows.own_states()[states]), len(states))

    with evaluating(rule.network):
        if rows.action_group is None:
            table = ask(np.arange(len(rows.states)))
            target = checked(table, rule.name, rows)
        else:
            batches = _answers(rule, noted, rows.own_states(), rows)
            target = over_groups(
                rule.name, rows, (item_chances(*one, rule.name, rows, levels) for one in batches)
            )
            table = with_unlisted(target)
        if not (once or isinstance(answer, Random)):
            network = rule.network if is_network(rule.network) else None
            check_alone(law if drawn else ask, len(table), rule.name, network, drawn or network is not None)
        if target.items and not once:
            if not is_steady(ask, table):
                raise refusal(
                    rule.name,
                    "draws at random or reads other states",
                    "Return each action's probability, from that state alone.",
                )
        elif not (once or drawn) and (found := expected(ask, table, rows.state, rule.name)):
            target = replace(checked(found[0], rule.name, rows), cautions=(found[1],))
        if rows.dose is not None and not (once or isinstance(answer, Named)):
            target = replace(
                target, amounts=_amounts(rule, rows, DOSE_DRAWS if drawn or target.cautions else 1)
            )
    stepping = _stepping(rule, rows, levels, steady=not (target.cautions or drawn))
    cautions = rule.cautions + (answer.cautions if isinstance(answer, Named) else ()) + target.cautions
    return replace(target, notes=rule.notes, cautions=cautions, stepping=stepping)


def doses_of(rule: Rule, points: np.ndarray, rows: Rows) -> np.ndarray:
    """One dose in each state, [n, parts], as a simulation needs."""
    with evaluating(rule.network):
        with users_code(f"Called with states of shape {points.shape}, the policy {rule.name}", rule.cure):
            answer = rule.ask(points)
        if random := as_random(answer):
            return drawn_doses(random, 1, len(points), rule.name, rows)[0]
        return as_doses(answer, len(points), rule.name, rows)


def _amounts(rule: Rule, rows: Rows, draws: int) -> np.ndarray:
    """[m, draws, parts]"""
    parts = np.split(rows.own_states(), range(BATCH, len(rows.states), BATCH))
    with seeded():
        return np.stack(
            [np.concatenate([doses_of(rule, part, rows) for part in parts]) for _ in range(draws)], 1
        )


def answers_to(
    rule: Rule, ask: Callable[[np.ndarray], Any], points: np.ndarray, rows: Rows, levels: tuple | None
) -> np.ndarray:
    return np.concatenate(
        [shares(*one, rule.name, rows, levels) for one in _answers(rule, ask, points, rows)]
    )


def batch_size(rows: Rows) -> int:
    return BATCH if rows.action_group is None else min(BATCH, LISTED_CELLS // len(rows.actions))


def _answers(
    rule: Rule, ask: Callable[[np.ndarray], Any], points: np.ndarray, rows: Rows
) -> Iterator[tuple[Any, int]]:
    """To one batch after another, each with its number of states."""
    for part in np.split(points, range(batch_size(rows), len(points), batch_size(rows))):
        with users_code(f"Called with states of shape {part.shape}, the policy {rule.name}", rule.cure):
            answer = ask(part)
        yield answer, len(part)


def _stepping(rule: Rule, rows: Rows, levels: tuple | None, steady: bool) -> Stepping | None:
    """A rule is `steady` if the same question always gets the same answer."""
    if (ask_at := rule.ask_at) is None:
        return None

    def answers(states: np.ndarray, steps: np.ndarray | int | None) -> np.ndarray:
        with evaluating(rule.network):
            return answers_to(
                rule, lambda points: ask_at(points, steps), rows.own_states()[states], rows, levels
            )

    @cache
    def varies(steps: int) -> bool:
        pairs = len(rows.states) * steps
        most = PROBES // BATCH * (size := batch_size(rows))
        probes = np.arange(pairs) if pairs <= most else np.random.default_rng(0).integers(pairs, size=most)
        if rows.action_group is not None:
            # So few would miss a change that only the first steps show.
            probes[::2] -= probes[::2] % steps - probes[::2] % min(steps, EARLY)
        batches = (np.divmod(own, steps) for own in np.array_split(probes, -(-len(probes) // size)))
        if steady:
            gaps = (np.abs(answers(states, step) - answers(states, 0)).max() for states, step in batches)
            return any(not gap <= TOLERANCE for gap in gaps)
        # Draws differ anyway, so what tells is whether it can do without the step.
        try:
            answers(next(batches)[0], None)
        except TorchopeError:
            return steps > 1
        return False

    def at(step: int, states: np.ndarray) -> Target:
        if rows.action_group is not None:
            raise refusal(rule.name, "depends on the step", BY_STEP)
        fixed = replace(rule, ask=lambda points: ask_at(points, step), ask_at=None)
        chosen = replace(rows, states=rows.states[states], state=np.arange(len(states)))
        return from_rule(fixed, chosen, levels, once=steady)

    return Stepping(varies, at)


@contextmanager
def users_code(doing: str, cure: Cure | None = None) -> Iterator[None]:
    try:
        yield
    except (Exception, SystemExit) as error:
        libraries = (
            "site-packages",
            "<frozen",
            ".pyx",
            ".pxi",
            *map(os.path.dirname, (os.__file__, __file__)),
        )
        frames = traceback.extract_tb(error.__traceback__)
        own = [frame for frame in frames if not any(part in frame.filename for part in libraries)]
        where = f" at line {own[-1].lineno} of {Path(own[-1].filename).name}" if own else ""
        message = shown(" ".join(str(error).split()), 200).rstrip(".")
        advice = memory_advice(error) or (cure and cure(error)) or "Mend that code."
        raise TorchopeError(f"{doing} raised {type(error).__name__}{where}: {message}. {advice}") from error


def is_network(value: Any) -> bool:
    # If torch has not been imported, nothing is a module.
    return "torch" in sys.modules and isinstance(value, sys.modules["torch"].nn.Module)


def evaluating(network: Any) -> AbstractContextManager:
    stack = ExitStack()
    if torch := sys.modules.get("torch"):
        # The caller's autocast would round the probabilities, and change close choices.
        for device in ("cpu", "cuda"):
            stack.enter_context(torch.autocast(device, enabled=False))
    if is_network(network):
        for module in network.modules():
            stack.callback(setattr, module, "training", module.training)
        network.eval()
        stack.enter_context(sys.modules["torch"].no_grad())
    return stack
