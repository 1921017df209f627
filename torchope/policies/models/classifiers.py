"""scikit-learn's classifiers, regressors and pipelines, and others with its interface."""

import warnings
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
    order = () if hasattr(_reader(model), "feature_names_in_") else reordered(name, rows)
    if classes is None and rows.dose is not None:
        view, coded = _view(model, name, rows)
        return Rule(name, lambda points: model.predict(view(points)), cure=_cure, cautions=coded + order)
    if classes is None or any(np.ndim(label) for label in classes):
        raise TorchopeError(
            f"The policy {name} is not a fitted classifier of one action. Fit it first, or {WRAP}."
        )
    classes = np.asarray(classes).tolist()
    actions, guessed = actions_of(classes, name, rows)
    method = "predict_proba" if hasattr(model, "predict_proba") and not _has_threshold(model) else "predict"
    view, coded = _view(model, name, rows)

    def ask(points: np.ndarray) -> Named:
        answer = getattr(model, method)(view(points))
        if method == "predict":
            chosen, index = np.unique(np.ravel(answer), return_inverse=True)
            answer = positions(chosen.tolist(), classes)[index, None] == np.arange(len(classes))
        return Named(actions, answer)

    return Rule(name, ask, cure=_cure, notes=(f"It acts by {method}.",), cautions=coded + order + guessed)


def _parts(model: Any) -> list[Any]:
    """The estimators in a pipeline or a wrapper, from the first that sees the states to the last."""
    for listed in ("steps", "transformer_list", "transformers_"):
        if isinstance(parts := getattr(model, listed, None), list):
            return [part[1] for part in parts if not isinstance(part[1], str | None)]
    for held in ("best_estimator_", "calibrated_classifiers_", "estimators_", "estimator_", "estimator"):
        if (inner := getattr(model, held, None)) is not None:
            return list(inner) if isinstance(inner, list) else [inner]
    return []


def _reader(model: Any) -> Any:
    """The estimator that knows the columns. A pipeline that opens with "passthrough" does not."""
    if hasattr(model, "n_features_in_") or hasattr(model, "feature_names_in_"):
        return model
    if not (parts := _parts(model)):
        return None if hasattr(model, "steps") else model
    return next((reader for reader in map(_reader, parts) if reader is not None), None)


def _has_threshold(model: Any) -> bool:
    """Whether it decides by a threshold, which its probabilities know nothing of."""
    kinds = {kind.__name__ for kind in type(model).__mro__}
    if hasattr(model, "final_estimator_"):
        return _has_threshold(model.final_estimator_)
    if hasattr(model, "steps") or hasattr(model, "best_estimator_") or "FrozenEstimator" in kinds:
        return any(map(_has_threshold, _parts(model)[-1:]))
    return bool(kinds & {"FixedThresholdClassifier", "TunedThresholdClassifierCV"})


def _cure(error: BaseException) -> str:
    return f"Check that it was fitted on columns and values like the state's, or {WRAP}."


def _view(model: Any, name: str, rows: Rows) -> tuple[View, tuple[str, ...]]:
    """The states as the model was fitted on them, and the cautions that go with that."""
    import pandas as pd

    reader = _reader(model)
    names = getattr(reader, "feature_names_in_", None)
    if names is None:
        check_width(getattr(reader, "n_features_in_", len(rows.own_columns)), name, rows)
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
    return own, (*dict.fromkeys(_strangers(model, name, read)), *_unnamed(model, name, own, rows))


def _unnamed(model: Any, name: str, view: View, rows: Rows) -> Iterator[str]:
    """A first step that keeps no record of its columns leaves a later one to miss their names."""
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        _accepts(model, view, rows)
    if any("was fitted with feature names" in str(warning.message) for warning in raised):
        yield (
            f"The policy {name} was fitted on named columns, but its first step does not say which. It was "
            f"given an array of {listing([column.name for column in rows.own_columns], 30)}. If it expects "
            f"another order, {WRAP}."
        )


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
    for part in _parts(model):
        yield from _strangers(part, name, read)


def _accepts(model: Any, view: View, rows: Rows) -> bool:
    with suppress(Exception):
        model.predict(view(rows.own_states()[:1]))
        return True
    return False
