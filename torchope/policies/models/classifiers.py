"""scikit-learn's classifiers, regressors and pipelines, and others with its interface."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from torchope.base.errors import TorchopeError
from torchope.logs.rows import Column, Rows
from torchope.logs.spelling import listing, shown
from torchope.policies.answers import Named
from torchope.policies.layout import positions
from torchope.policies.models.matching import WRAP, actions_of, check_width, columns_of
from torchope.policies.rules import Rule
from torchope.policies.views import View, as_floats, as_frame, coded_text, holds_text, reordered


def classifier_rule(model: Any, name: str, rows: Rows) -> Rule:
    classes = getattr(model, "classes_", None)
    order = () if hasattr(model, "feature_names_in_") else reordered(name, rows)
    if classes is None and rows.dose is not None:
        view, coded = _view(model, name, rows)
        return Rule(name, lambda points: model.predict(view(points)), cure=_cure, cautions=coded + order)
    if classes is None or any(np.ndim(label) for label in classes):
        raise TorchopeError(
            f"The policy {name} is not a fitted classifier of one action. Fit it first, or {WRAP}."
        )
    classes = np.asarray(classes).tolist()
    actions, guessed = actions_of(classes, name, rows)
    method = "predict_proba" if hasattr(model, "predict_proba") else "predict"
    view, coded = _view(model, name, rows)

    def ask(points: np.ndarray) -> Named:
        answer = getattr(model, method)(view(points))
        if method == "predict":
            chosen, index = np.unique(np.ravel(answer), return_inverse=True)
            answer = positions(chosen.tolist(), classes)[index, None] == np.arange(len(classes))
        return Named(actions, answer)

    return Rule(name, ask, cure=_cure, notes=(f"It acts by {method}.",), cautions=coded + order + guessed)


def _cure(error: BaseException) -> str:
    return f"Check that it was fitted on columns and values like the state's, or {WRAP}."


def _view(model: Any, name: str, rows: Rows) -> tuple[View, tuple[str, ...]]:
    """The states as the model was fitted on them, and the cautions that go with that."""
    import pandas as pd

    names = getattr(model, "feature_names_in_", None)
    if names is None:
        check_width(getattr(model, "n_features_in_", len(rows.own_columns)), name, rows)
    places = list(range(len(rows.own_columns))) if names is None else columns_of(list(names), name, rows)
    frame, floats = as_frame(rows), as_floats(rows)

    def dressed(table: pd.DataFrame) -> Any:
        return table.to_numpy() if names is None else table.iloc[:, places].set_axis(names, axis=1)

    def own(points: np.ndarray) -> Any:
        return dressed(frame(points))

    def coded(points: np.ndarray) -> Any:
        return dressed(pd.DataFrame(floats(points)))

    text = any(holds_text(rows.own_columns[place]) for place in places)
    if text and not _accepts(model, own, rows) and _accepts(model, coded, rows):
        return coded, coded_text(name, rows)
    read = {} if names is None else {key: rows.own_columns[at] for key, at in zip(names, places, strict=True)}
    return own, tuple(dict.fromkeys(_strangers(model, name, read)))


def _strangers(model: Any, name: str, read: dict[str, Column]) -> Iterator[str]:
    """An encoder that ignores unknown values would take "High" for nothing, having been fitted on "high"."""
    for heading, known in zip(
        getattr(model, "feature_names_in_", ()), getattr(model, "categories_", ()), strict=False
    ):
        logged = read[heading].categories if heading in read else None
        if unknown := [value for value in logged or () if value not in known.tolist()]:
            yield (
                f"The policy {name} was not fitted on these values of {shown(heading)}: {listing(unknown)}. "
                f"It knows {listing(known.tolist())}. If they are the same, {WRAP} that respells them."
            )
    parts = [part[1] for part in (*getattr(model, "steps", ()), *getattr(model, "transformers_", ()))]
    for part in [*parts, model.best_estimator_] if hasattr(model, "best_estimator_") else parts:
        yield from _strangers(part, name, read)


def _accepts(model: Any, view: View, rows: Rows) -> bool:
    with suppress(Exception):
        model.predict(view(rows.own_states()[:1]))
        return True
    return False
