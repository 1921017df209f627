"""One cohort, filed as different studies file it."""

import re

import numpy as np
import pandas as pd
import pytest

from torchope import Logs, TorchopeError
from torchope.logs.storage import pack, to_frame, unpack

MONTHS = np.array([0, 3, 6, 12, 24, 36])
ROLES = {"reward": "died", "terminal": ["died", "moved"], "censored": "lost"}
EVENT = {"reward": "died", "terminal": "died"}


def cohort(seed=0, people=300, dying=0.1, moving=0.0, losing=0.0):
    random, lines = np.random.default_rng(seed), []
    for person in range(people):
        state = random.integers(3)
        for step in range(len(MONTHS)):
            action, lost = int(random.random() < 0.3 + 0.2 * state), random.random() < losing
            died = random.random() < dying * (1 + state - action / 2) / 2
            moved = not died and random.random() < moving
            outcomes = (np.nan, np.nan) if lost else (int(died), int(moved))
            lines.append((person, step, state, action, *outcomes, int(lost)))
            if lost or died or moved:
                break
            state = state if random.random() < 0.6 else random.integers(3)
    return pd.DataFrame(lines, columns=["trajectory", "step", "state", "action", "died", "moved", "lost"])


def panel(seed=0, **options):
    frame = cohort(seed, dying=0, **options).iloc[:, :4]
    return frame.assign(reward=frame.state + np.random.default_rng(seed).normal(size=len(frame)))


def filled(frame, **cells):
    """With rows up to the last visit. The named columns get a value there, or else carry their last."""
    grid = pd.MultiIndex.from_product(
        [frame.trajectory.unique(), range(len(MONTHS))], names=frame.columns[:2]
    )
    whole = frame.set_index(grid.names).reindex(grid)
    added = whole.state.isna()
    for name, value in cells.items():
        whole.loc[added, name] = whole[name].groupby("trajectory").ffill() if value == "last" else value
    return whole.reset_index()


def wide(frame):
    table = frame.pivot(index="trajectory", columns="step")
    return table.set_axis([f"{name}{step}" for name, step in table.columns], axis=1).reset_index()


def said(frame, **columns):
    """The warnings in the summary, each as `code: message`."""
    lines = re.findall(r"(?m)^  - Warning \((\w+)\): (.*)$", str(Logs.read(frame, columns=columns)))
    return " ".join(f"{code}: {message}" for code, message in lines)


@pytest.fixture(scope="module")
def study():
    return cohort(moving=0.05, losing=0.1)


@pytest.fixture
def same(assert_same, doubts):
    def check(source, columns, expected, roles):
        logs = Logs.read(source, columns=columns)
        assert_same(logs, Logs.read(expected, columns=roles))
        assert not doubts(logs)

    return check


def test_censoring_and_a_competing_event(study, assert_same, inside, doubts):
    logs = Logs.read(study, columns=ROLES)
    rows = inside.rows(logs)
    np.testing.assert_equal(rows.censored, (study.lost == 1).to_numpy())
    np.testing.assert_equal(rows.terminal, (study.died + study.moved == 1).to_numpy())
    np.testing.assert_equal(rows.reward, study.died.fillna(0).to_numpy())
    np.testing.assert_equal(rows.next_state >= 0, study.trajectory.duplicated(keep="last").to_numpy())
    assert not doubts(logs) and f"not seen on {study.lost.sum()} censored rows" in str(logs)
    assert_same(unpack(pack(logs)), logs)
    assert_same(Logs.read(to_frame(logs), columns={"censored": "censored"}), logs)
    assert inside.rows(Logs.read(cohort(), columns=ROLES)).censored is None


def test_other_ways_to_file_censoring(study, same):
    same(study.fillna(0), ROLES, study, ROLES)
    same(study, ROLES | {"censored": "died"}, study, ROLES)
    same(study.assign(died=study.died.mask(study.moved == 1)), ROLES, study, ROLES)
    same(study.assign(lost=study.lost.map({0: "uncensored", 1: "censored"})), ROLES, study, ROLES)
    same(filled(study, state=1, action=1, died="last", lost="last"), ROLES, study, ROLES)
    same(wide(study), ROLES, study, ROLES)
    # As lmtp has it: 1 while someone is seen, and the event carried forward.
    lmtp = filled(study.assign(lost=1 - study.lost), died="last", moved="last", lost="last")
    same(wide(lmtp), ROLES, study, ROLES)


def test_censoring_on_a_closing_row_keeps_the_outcome_before(study, same, inside):
    kept = study[study.trajectory.duplicated() | (study.lost == 0)]
    rows = inside.rows(Logs.read(kept.assign(action=kept.action.mask(kept.lost == 1)), columns=ROLES))
    assert rows.censored is None and len(rows.state) == (kept.lost == 0).sum()
    assert (rows.next_state >= 0).sum() == kept.trajectory.duplicated().sum()


def test_censoring_that_cannot_be_meant(study):
    assert "holds an outcome on" in said(study.fillna(1), **ROLES)
    ended = study.assign(lost=study.lost | ((study.step == 5) & (study.died + study.moved == 0)))
    assert "end of follow-up" in said(ended, **ROLES)
    assert not said(cohort(losing=0.1), reward="died", censored="died")
    with pytest.raises(TorchopeError, match="is censored"):
        Logs.read(study.assign(died=0, lost=1), columns=ROLES)


@pytest.mark.parametrize("layout", [lambda frame: frame, wide])
def test_an_event_that_is_carried_forward(layout, same):
    clean = cohort().iloc[:, :5]
    empty, full = layout(filled(clean, died=1)), layout(filled(clean, died=1, state="last", action=0))
    same(empty, {"reward": "died"}, clean, EVENT)
    for frame in (empty, full, layout(filled(clean, died=0, state=2, action=1))):
        same(frame, EVENT, clean, EVENT)
    same(
        layout(filled(clean.assign(terminal=clean.died), terminal=1, died=1, state=2, action=1)),
        {"reward": "died"},
        clean,
        EVENT,
    )
    assert "carried forward after the event, add env.columns.terminal=died" in said(full, reward="died")
    assert not said(full, reward="died", terminal=[])


def test_an_outcome_on_every_row_of_its_trajectory_is_doubted():
    frame = cohort()
    frame["died"] = frame.groupby("trajectory").died.transform("max")
    assert "last row only" in said(frame, **EVENT) and "last row only" in said(frame, reward="died")


def test_rewards_that_recur_and_further_episodes_are_kept():
    frame = panel().assign(reward=lambda frame: 1 * (frame.reward > 1))
    assert not said(frame)
    for terminal in (1, frame.step % 2):
        assert len(Logs.read(frame.assign(terminal=terminal))) == len(frame)


def test_last_rows_with_no_event_and_no_flag(study, same, inside):
    seen = study[study.lost == 0].iloc[:, :5]
    assert "lost to follow-up, and only the event ends one" in said(seen, reward="died")
    assert not said(seen, **EVENT) and not said(seen, reward="died", censored=[])
    assert inside.rows(Logs.read(seen, columns=EVENT)).terminal.sum() == seen.died.sum()
    assert not said(cohort(), reward="died")
    status = seen.assign(died=seen.died.mask(seen.trajectory.duplicated(keep="last")))
    assert "lost to follow-up" in said(status, reward="died")
    same(status, EVENT, seen, EVENT)
    assert "env.columns.terminal=died" in said(seen.assign(next_state=1), reward="died")
    with pytest.raises(TorchopeError, match=r"lost to follow-up.*env\.columns\.censored=died"):
        Logs.read(study, columns=EVENT)
    assert "env.columns.censored=lost" in said(study.fillna(0), **ROLES | {"censored": None})
    assert "moved was ignored" in said(study[study.lost == 0], **EVENT)


def test_one_outcome_that_is_empty_for_the_lost(inside, doubts):
    frame = panel(losing=0.1)
    given = (frame.step == 5) & (frame.trajectory % 4 > 0)
    logs = Logs.read(frame.assign(reward=frame.reward.where(given)))
    np.testing.assert_equal(inside.rows(logs).censored, ((frame.step == 5) & ~given).to_numpy())
    assert not doubts(logs)
    given = ~frame.trajectory.duplicated(keep="last") & (frame.trajectory % 4 > 0)
    assert "env.columns.censored=reward" in said(frame.assign(reward=frame.reward.where(given)))


@pytest.mark.parametrize("missed", [0, 0.2])
@pytest.mark.parametrize("dated", [False, True])
def test_a_shared_schedule_is_one_step_a_visit(missed, dated, assert_same, doubts):
    random, frame = np.random.default_rng(1), panel(losing=0.15)
    frame = frame[(random.random(len(frame)) >= missed) | (frame.step == 0)]
    times = MONTHS[frame.step]
    if dated:
        days = 30 * times + random.integers(-10, 10, len(frame)) + 7 * frame.trajectory
        times = pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")
    logs = Logs.read(frame.assign(step=times))
    assert_same(logs, Logs.read(frame))
    assert "schedule of 6 visits" in str(logs) and "schedule" not in str(Logs.read(frame))
    assert ["missed visits" in doubt.message for doubt in doubts(logs)] == [True] * bool(missed)


def spaced(frame, lengths):
    stop = pd.Series(lengths, frame.index).groupby(frame.trajectory).cumsum()
    return frame.assign(step=stop - lengths, until=stop)


def test_rows_of_unequal_length():
    frame, random = panel(), np.random.default_rng(2)
    by_chance = spaced(frame, random.exponential(size=len(frame)).round(3) + 0.01)
    assert not said(by_chance.drop(columns="until"))
    for cause in ("state", "action", "reward"):
        by_need = spaced(frame, np.where(frame[cause] > 0.5, 30, 90) + random.integers(3, size=len(frame)))
        assert f"goes with {cause}" in said(by_need.drop(columns="until"))
    spells = spaced(frame, random.integers(1, 4, len(frame)))
    assert "from step to until" in said(spells) and not said(spells, step=[])
    assert "from step to until" in said(spells.assign(until=spells.until - 1))
    assert "from since to until" in said(spells.rename(columns={"step": "since"}))
    assert "from since to until" in said(spells.rename(columns={"step": "since"}), step="until")
    assert not said(spaced(frame, np.full(len(frame), 7)))
    assert not said(frame.drop(index=8))


@pytest.mark.parametrize("measured", [False, True])
def test_padding_with_zeros(measured, same):
    clean = cohort(dying=0.3).iloc[:, :5].rename(columns={"died": "terminal"})
    clean = clean.assign(reward=1 - clean.terminal, state=clean.state + 0.5 * measured)
    zeros = {"state": 0, "action": 0, "reward": 0}
    for flag in (0, 1):
        same(filled(clean, **zeros, terminal=flag), {}, clean, {})
    for frame in (filled(clean, **zeros), filled(clean.assign(reward=clean.state), **zeros)):
        assert "padding" in said(frame.drop(columns="terminal"))
        assert "padding" in said(wide(frame.drop(columns="terminal")))
    assert not said(panel().assign(reward=lambda frame: frame.state * frame.action))


def test_an_ignored_column_of_subjects():
    frame = panel().drop(columns="step").rename(columns={"trajectory": "patient"})
    assert "env.columns.trajectory=patient" in said(frame)
    assert not said(frame, trajectory=[]) and not said(frame.assign(patient=frame.index))
