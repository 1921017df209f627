"""The first stage of a fit: each embedding gives way to a code of a few columns, which all later stages read.

A state's code is what foretells the action, the outcomes and the next code. A proxy's is what foretells the
part of those that the state leaves, which is where the confounder shows. Every code is cross-fitted: one that
had seen its own row's reward would carry that reward, and so be no proxy.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchope.base.errors import TorchopeError
from torchope.base.runtime import Runtime
from torchope.base.settings import Settings
from torchope.features.directions import CrossFitting, beyond, whitened
from torchope.features.encoding import soften, standardised, state_features
from torchope.features.folds import Clusters
from torchope.features.representation import MOST_TERMS, outer
from torchope.features.transitions import Transitions, transitions_of
from torchope.logs import Logs
from torchope.logs.embeddings import LEAST_COLUMNS, PROXY, STATE, Code, embeddings_among
from torchope.logs.spelling import counted

ROLE = "embedding"  # of the user's network, and the code of the note
FOLDS = 6
HALVES = ("the first half of ", "the second half of ")
MOST_CODES = {STATE: 16, PROXY: 3}
ROUNDS = 2  # of looking one step further ahead


def with_codes(logs: Logs, settings: Settings, runtime: Runtime) -> Logs:
    """The very same logs, if they hold no embedding."""
    codes = list(_blank_codes(logs, settings))
    if not codes and ROLE in runtime.networks:
        raise TorchopeError(
            f"networks.{ROLE} reads an embedding, and these logs hold none: {LEAST_COLUMNS[PROXY]} numeric "
            f"proxies or {LEAST_COLUMNS[STATE]} state columns, named alike but for a number. Leave it out."
        )
    for place, code in enumerate(codes):
        # A row is one decision here, however long it lasts.
        data = transitions_of(Logs(replace(logs._rows, length=None), _codes=tuple(codes)), runtime.device)
        codes[place] = _learned(code, logs, data, settings.seed, runtime)
    return logs._with_codes(codes) if codes else logs


def embedding_notes(logs: Logs) -> Iterator[tuple[str, str]]:
    for code in logs._codes:
        subject, width = f"the {len(code.places):,} columns of {code.name}", code.values.shape[1]
        said = f"{code.encoder} turned {subject} into a code of {counted(width, 'column')}"
        if code.role == STATE:
            yield ROLE, f"{said}, which is taken to hold all of them that matters. Policies see every column."
        elif width:
            halved = " The halves are taken to have independent errors." * code.name.startswith(HALVES)
            yield ROLE, f"{said}, which counts as one proxy.{halved}"
        else:
            yield ROLE, f"Nothing in {subject} was seen to tell of the confounder, so they were left out."


def embedding_warnings(logs: Logs) -> Iterator[tuple[str, str]]:
    for code in logs._codes:
        if code.blurred:
            yield (
                "misfit",
                f"The code of {code.name} may blur the state, which biases the estimate by more than the "
                "interval allows for. Give the state as a few columns, or give a trained encoder as "
                f"networks.{ROLE}.",
            )


def _blank_codes(logs: Logs, settings: Settings) -> Iterator[Code]:
    """The states' first. One embedding is one proxy, unless the settings call for independent errors."""
    rows = logs._rows
    for name, places in embeddings_among(rows.state_columns, STATE).items():
        yield Code(STATE, name, places, np.zeros((len(rows.states), 1)))
    named = (*settings.outcome_proxies, *settings.action_proxies)
    for name, places in embeddings_among(rows.proxy_columns, PROXY, named).items():
        parts, half = {name: places}, len(places) // 2
        wants_two = settings.latent == "bridge" or settings.proxies_share_errors is False
        if wants_two and len(places) == len(rows.proxy_columns):
            parts = {HALVES[0] + name: places[:half], HALVES[1] + name: places[half:]}
        yield from (Code(PROXY, *part, np.zeros((len(rows.state), 0))) for part in parts.items())


def _learned(code: Code, logs: Logs, data: Transitions, seed: int, runtime: Runtime) -> Code:
    # Lightning takes seconds to load, and only this path trains.
    from torchope.training.embedding.encoder import Encoder

    of_state, most = code.role == STATE, MOST_CODES[code.role]
    logged = logs._rows.states if of_state else logs._rows.proxies
    values = torch.as_tensor(logged[:, code.places], device=runtime.device)
    crossing = _crossing(data, of_state, seed)
    encoder = Encoder.of(values.where(~values.isnan(), values.nanmean(0)), crossing, seed, runtime)
    own, name, none = runtime.networks.get(ROLE), f"encoder of {code.name}", values[:, :0]
    targets = _outcomes(data, none) if of_state else _unexplained(data, seed)
    foretold, words = encoder.foretold(targets, own, name)
    found = crossing.extended(none, foretold, targets, most)
    if of_state:
        # The codes of the states on either side are far less noisy guides than a reward is.
        targets = _outcomes(data, found)
        foretold, words = encoder.foretold(targets, own, name)
        found = crossing.extended(none, foretold, targets, most)
        # Noise leaves its share of the state's own confounding, and intervals shrink as 1 / √n. What is lost
        # of a picture is the same in every fold, so the jackknife cannot see it.
        noisy = found.shape[1] > 0 and crossing.noise(foretold) * len(data) ** 0.5 > 1
        code = replace(code, blurred=noisy or (own is None and encoder.pictures is not None))
        # A policy may read what no reward answers to, so the loud directions stay too if they carry over.
        loud = encoder.components.leading(MOST_TERMS).double()
        for _ in range(ROUNDS):
            after = _centred(torch.cat([found, loud], 1)[data.next_state], data.arrived)
            targets = whitened(beyond(found[data.state], after))
            found = crossing.extended(found, encoder.linear(targets), targets, most)
        # The state stays a measurement, as the logs have it.
        found = found if found.shape[1] else loud[:, :1]
    found = found[_originals(values, crossing.fold)].masked_fill(values.isnan().all(1, True), torch.nan)
    return replace(code, values=found.cpu().numpy(), encoder=words)


def _originals(values: Tensor, fold: Tensor) -> Tensor:
    """The first point of each one's run of copies. Rounding must not make a copy look like a new reading."""
    fresh = (values != values.roll(1, 0)).any(1) | (fold != fold.roll(1))
    return (torch.arange(len(values), device=fold.device) * fresh).cummax(0).values


def _crossing(data: Transitions, of_state: bool, seed: int) -> CrossFitting:
    # An embedding may name its trajectory, so those are cut only if they cannot fill the folds.
    whole, cut = Clusters.whole(data), Clusters.of(data)
    fill = FOLDS * int(torch.bincount(whole.of_row).max()) <= len(data)
    folds, cluster = (whole if fill else cut).folds(seed, FOLDS), cut.of_row
    if not of_state:
        return CrossFitting(data.row, folds, folds.of_row, cluster)
    # A next state that is no row's lies in the fold of the row that led to it.
    fold = data.state.new_zeros(len(data.states)).index_put_((data.next_state,), folds.of_row)
    return CrossFitting(data.state, folds, fold.index_put_((data.state,), folds.of_row), cluster)


def _outcomes(data: Transitions, codes: Tensor) -> Tensor:
    """The action, the ending, the reward under each action, and the `codes` before and after."""
    action = standardised(data.action_terms[:, :MOST_TERMS])
    both = _centred(torch.stack([soften(standardised(data.reward)), data.terminal.double()], 1), data.seen)
    before = _centred(codes[data.state.roll(1)], data.follows)
    after = _centred(codes[data.next_state], data.arrived)
    return whitened(torch.cat([action, both, outer(both[:, :1], action), before, after], 1))


def _unexplained(data: Transitions, seed: int) -> Tensor:
    """What the state leaves of the action and any labels, and what both leave of the outcomes."""
    features, cluster = state_features(data, seed), Clusters.of(data).of_row
    by_state, by_both = (features.residuals(rows, cluster) for rows in (data.without_actions(), data))

    def left(values: Tensor, shown: Tensor) -> Tensor:
        return by_both(_centred(values.double(), shown), data.weight * shown) * shown[:, None]

    action = standardised(by_state(data.action_terms[:, :MOST_TERMS], data.weight))
    reward, ending = left(torch.stack([data.reward, data.terminal], 1), data.seen).split(1, 1)
    reward = soften(standardised(reward))
    after = left(features.summary(replace(data, state=data.next_state)), data.arrived)
    targets = [action, reward, outer(reward, action), ending, soften(standardised(after))]
    if (labels := data.evidence.labels) is not None:
        levels = torch.arange(len(data.evidence.label_names or ()), device=labels.device)
        named = torch.cat([labels[:, None], labels[:, None] == levels[:MOST_TERMS]], 1)
        targets.append(_centred(named, ~labels.isnan()))
    return whitened(torch.cat(targets, 1))


def _centred(values: Tensor, shown: Tensor) -> Tensor:
    """With 0 on the rows that are not shown."""
    return (values - values[shown].mean(0)).where(shown[:, None], 0.0)
