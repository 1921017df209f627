"""What is wrong with logs, and with policies on them, as far as counting can tell."""

import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchope.base.settings import Settings
from torchope.logs import doses
from torchope.logs.logs import Logs
from torchope.logs.rows import ROLES, Rows
from torchope.logs.spelling import counted, listing, shown
from torchope.policies import Target, resolve

FEW_ROWS = 1_000
FEW_VISITS = 5
FEW_LABELS = 30
MANY_NUMBERS = 30
LOW_OVERLAP = 0.01
# A proxy's correlation with the one before must pass this, and four standard errors.
PERSISTENCE = 0.1


def inspect(logs: Logs, policies: Sequence[Any] = ()) -> str:
    rows = logs._rows
    levels = rows.label_names or rows.posterior_levels
    verdicts = [_verdict(resolve(policy, rows, levels or None, on_logs=True), rows) for policy in policies]
    sections = [logs._summary(), _section("To look at", _findings(logs)) or "Nothing looks wrong."]
    return "\n\n".join(filter(None, [*sections, _section("Policies", verdicts)]))


def before_fitting(logs: Logs, settings: Settings) -> str:
    """What `inspect` shows of the logs, less the advice that these settings have answered."""
    return f"{logs._summary()}\n\n{_section('To look at', _findings(logs, settings))}".rstrip()


def _findings(logs: Logs, settings: Settings | None = None) -> list[str]:
    usual = Settings()
    settings, checks = settings or usual, [_amount, _variety, _sparseness]
    checks += [_identification, _persistence] if settings.latent == usual.latent else []
    checks += [_endings] if settings.objective == usual.objective else []
    findings = [finding for check in checks for finding in check(logs._rows)]
    if any(f"add env.columns.{role}=" in note for note in logs._notes for role in ROLES):
        findings.insert(0, "An ignored column may have a role (see above). If so, map it and look again.")
    if logs._doubts:
        findings.insert(0, "Every result will carry the warnings above, until they are settled.")
    return findings


def _section(title: str, items: list[str]) -> str:
    wrapper = textwrap.TextWrapper(
        100, initial_indent="  - ", subsequent_indent="    ", break_on_hyphens=False
    )
    return "\n".join([title, *map(wrapper.fill, items)]) if items else ""


def _amount(rows: Rows) -> Iterator[str]:
    usable = int(((rows.next_state >= 0) | rows.terminal).sum())
    if usable < len(rows.state) / 2:
        yield f"Only {usable:,} of the {len(rows.state):,} rows show what came next. Add next_state columns."
    elif usable < FEW_ROWS:
        yield f"With {counted(usable, 'usable row')}, expect a wide interval. Bring more trajectories."


def _variety(rows: Rows) -> Iterator[str]:
    actions = rows.actions
    if len(actions) == 1:
        yield "Only one action was ever logged, so the logs say nothing of any other."
    elif (
        rows.dose is None
        and rows.action_group is None
        and (rare := [actions[at] for at in np.flatnonzero(np.bincount(rows.action) < FEW_VISITS)])
    ):
        yield (
            f"Actions logged fewer than {FEW_VISITS} times: {listing(rare)}. Check their spelling, "
            "or group them."
        )
    if np.ptp(rows.reward) == 0:
        yield "The reward never changes, so all policies earn the same per step. Check the reward column."
    for column, values in zip(rows.proxy_columns, rows.proxies.T, strict=True):
        if np.nanmin(values) == np.nanmax(values):
            yield f"The proxy {shown(column.name)} never changes, so it tells nothing of the confounder."


def _sparseness(rows: Rows) -> Iterator[str]:
    actions = (rows.action_parts or [rows.action_column]) if rows.action_group is None else ()
    for column in (*rows.own_columns, *rows.proxy_columns, *actions):
        values = column.categories or ()
        if len(values) > MANY_NUMBERS and not isinstance(values[-1], str):
            name = shown(column.name)
            yield (
                f"{name} holds {len(values):,} different numbers, taken as unrelated categories. "
                f"If they are amounts, add env.measurements={name}."
            )
    if rows.discrete and (share := (np.bincount(rows.state)[rows.state] < FEW_VISITS).mean()) > 0.2:
        yield (
            f"{share:.0%} of the rows are in states seen fewer than {FEW_VISITS} times. "
            "Use fewer or coarser state columns."
        )


def _identification(rows: Rows) -> Iterator[str]:
    proxies = sum(np.nanmin(values) < np.nanmax(values) for values in rows.proxies.T)
    labels = 0 if rows.confounder is None else int((~np.isnan(rows.confounder)).sum())
    if rows.posterior is not None:
        yield "The logs hold a posterior. Add latent=given to use it."
    elif rows.propensity is not None:
        yield "The logs hold propensities, so no proxy is needed if what the logger saw is drawn afresh."
    elif 0 < labels < FEW_LABELS and proxies < 2:
        yield f"The confounder is labelled on only {counted(labels, 'row')}. Label more, or add a proxy."
    elif not labels and not proxies:
        yield (
            "No proxy and no labels: only the model's form can tell of the confounder. Add two proxy "
            "columns, or a confounder column that is filled in on some rows."
        )
    elif not labels and proxies == 1:
        yield (
            "One proxy and no labels: that pins the confounder down only if it moves both the reward and the "
            "next state. A second proxy, or a confounder column filled in on some rows, is safer."
        )


def _persistence(rows: Rows) -> Iterator[str]:
    for column, values in zip(rows.proxy_columns, rows.proxies.T, strict=True):
        pairs = rows.follows[1:] & ~np.isnan(values[1:]) & ~np.isnan(values[:-1])
        before, after = values[:-1][pairs], values[1:][pairs]
        if len(before) and np.ptp(before) and np.ptp(after):
            correlation = np.corrcoef(before, after)[0, 1]
            if abs(correlation) > max(PERSISTENCE, 4 / len(before) ** 0.5):
                yield (
                    f"The proxy {shown(column.name)} has correlation {correlation:.2f} with its last "
                    "reading. Either the confounder lasts or the proxy reads the state. The latent model "
                    "looks for both."
                )


def _endings(rows: Rows) -> Iterator[str]:
    if rows.terminal.any():
        yield "Episodes end in these logs. For the return per episode, not per step, add objective=episode."


def _verdict(target: Target, rows: Rows) -> str:
    table, rows = (
        target.probabilities.mean(1),
        replace(rows, state=target.recall.now) if target.recall else rows,
    )
    unlogged = np.zeros(len(table)) if target.unlogged is None else target.unlogged
    visits = np.bincount(rows.state, minlength=len(table))
    action = rows.modelled_actions()[0]
    if rows.discrete:
        seen = np.zeros(table.shape, dtype=bool)
        seen[rows.state, action] = True
        unlogged = unlogged + (1 - unlogged) * (table * ~seen).sum(1)
    share, agreement = visits @ unlogged / visits.sum(), f"{table[rows.state, action].mean():.2f}"
    agreement = f"{target.items.chance.mean():.2g}" if target.items else agreement
    text = f"{shown(target.name)}: takes the logged action with probability {agreement} on average."
    if rows.dose is not None:
        own, logged = visits @ table @ doses.points(rows.action_grid) / visits.sum(), rows.dose.mean(0)
        means = [
            f"{shown(part.name)} {own[at]:.4g} on average, where the logs have {logged[at]:.4g}"
            for at, part in enumerate(rows.action_parts)
            if part.categories is None
        ]
        text = f"{shown(target.name)}: sets {'; '.join(means)}."
    if share > 0:
        amount = f"{share:.1%}" if share >= 0.001 else "under 0.1%"
        text += f" At the logged states, {amount} of its choices are actions never logged there."
    if share > LOW_OVERLAP:
        text += " The logs cannot tell what those lead to: keep the policy closer to what was tried."
    return " ".join([text, *target.notes, *target.cautions])
