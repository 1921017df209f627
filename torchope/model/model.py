"""The Python interface: fit a model to logs, evaluate policies on it, save it and load it."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchope.base.errors import TorchopeError
from torchope.base.hardware import processes
from torchope.base.launch import is_first_process
from torchope.base.naming import EVALUATION, SETTINGS
from torchope.base.runtime import Network, Runtime, usual_torch
from torchope.base.settings import Search, Settings, check_names, idle_gamma, idle_horizon
from torchope.estimators.bridge.roles import check_roles
from torchope.estimators.doubly_robust import DoublyRobust
from torchope.estimators.values.learner import ValueLearner
from torchope.features.grouping import fingerprint
from torchope.features.transitions import MIN_ROWS, Transitions, transitions_of
from torchope.latent.confounder import needs_the_bridge
from torchope.logs import Logs
from torchope.model.assessment import Assessment, assess, with_more_history
from torchope.model.bounding import Bounding
from torchope.model.bridging import with_bridge
from torchope.model.checkpoint import load_checkpoint, save_checkpoint
from torchope.model.description import describe
from torchope.model.document import document
from torchope.model.embedding import with_codes
from torchope.model.estimation import answer
from torchope.model.fitted import Fitted
from torchope.model.fitting import fit_logs
from torchope.model.groups import groups_of
from torchope.model.improving import improve
from torchope.model.improving.choosing import Limits
from torchope.model.improving.outcome import Improvement
from torchope.model.logging_policy import assess_logging, with_logged_returns
from torchope.model.parts import parts_of
from torchope.model.scale import Scale
from torchope.model.targets import estimand_of, over_periods
from torchope.model.widened import Widened
from torchope.policies import Target, resolve
from torchope.results import Comparison, Result
from torchope.training.board import Board, evaluation_number
from torchope.worlds import Oracle


class Model:
    """Logs, and what was learned from them about the confounder. Made by `fit` or `load`.

    Example:
        In these logs nothing is hidden, and action 1 earns 1.

        >>> actions = [0, 1, 1, 0, 1] * 100
        >>> model = fit({"state": [0, 1] * 250, "action": actions, "reward": actions}, latent="none")
        >>> policies = {"mostly": [[0.2, 0.8], [0.2, 0.8]], "evenly": [[0.5, 0.5], [0.5, 0.5]]}
        >>> (difference,) = model.compare(policies, ratio="kernel").differences
        >>> difference.first, difference.second, round(difference.estimate, 2)
        ('mostly', 'evenly', 0.3)
        >>> model.save("model.ckpt")
        >>> round(load("model.ckpt").evaluate(policies["mostly"], ratio="kernel").estimate, 2)
        0.8
    """

    def __init__(self, _fitted: Fitted, _runtime: Runtime | None = None) -> None:
        if not isinstance(_fitted, Fitted) or _runtime is None:
            raise TorchopeError("Models are not made directly. Use fit(logs) or load(path).")
        self._fitted, self._runtime = _fitted, _runtime
        self._settings, self._logs, self._levels = _fitted.settings, _fitted.logs, _fitted.confounder.levels
        self._data, self._posterior = _fitted.data, _fitted.posterior
        self._world: dict[str, Any] | None = None
        self._grid: tuple[int, int] | None = None
        self._logging: dict[Settings, Assessment] = {}

    def evaluate(self, policy: Any, *, name: str | None = None, **settings: Any) -> Result:
        """Estimate what a policy would earn.

        Args:
            policy: A table (a file or a data frame), an array [states, actions], a function from states to
                probabilities, an `nn.Module`, or a function's address such as "rules.py:firm".
            name: What to call it in the result.
            **settings: Any of objective, gamma, horizon, prefer, by, ratio, moment, ratio_steps, weights,
                baselines and strength, in place of those that the model was fitted with. `values` may also be
                a subclass of `torchope.estimators.ValueLearner`.
        """
        if isinstance(policy, list | tuple) and policy and all(map(self._is_whole_policy, policy)):
            raise TorchopeError("evaluate takes one policy. For a list of them, use compare.")
        return self.compare([policy] if name is None else {name: policy}, **settings).policies[0]

    def compare(self, policies: Sequence[Any] | Mapping[str, Any], **settings: Any) -> Comparison:
        """Evaluate a list of policies, or a mapping from names to policies, and their paired differences."""
        return self._compare(self._changed(settings), self._targets(policies))

    @usual_torch()
    def _compare(self, chosen: Settings, targets: list[Target]) -> Comparison:
        recalls = [target.recall for target in targets]
        whole = Widened.of(self._fitted, recalls)
        fitted = whole.reaching(chosen)
        targets = [over_periods(target, self._logs._periods) for target in targets]
        runtime = self._runtime
        if runtime.folder:
            tables = (torch.tensor(target.probabilities) for target in targets)
            asked = fingerprint(chosen, fitted.data.reward, [target.name for target in targets], *tables)
            runtime = replace(runtime, evaluation=evaluation_number(runtime.folder, asked))
        policies = assess(fitted, targets, chosen, runtime, self._grid)
        if whole.forgotten:
            wider = Widened.of(self._fitted, recalls, whole.forgotten).reaching(chosen)
            policies = with_more_history(wider, targets, chosen, self._runtime, policies)
        logging = self._of_logging(self._fitted.reaching(chosen), chosen)
        policies = [with_logged_returns(policy, logging) for policy in policies]
        bounding = Bounding.of(fitted, chosen, targets, policies, self._scale)
        parts = parts_of(whole, targets, chosen, self._runtime, [*policies, logging], bounding)
        found = document(fitted, chosen, targets, policies, logging, bounding, parts, self._about)
        comparison = Comparison._from_dict(found)
        with Board(runtime.folder, runtime.evaluation) as board:
            board.summary(chosen.plain(), _final_figures(comparison))
        return comparison

    def _of_logging(self, fitted: Fitted, chosen: Settings) -> Assessment:
        """It is checked on the very network that was trained for the targets, so that is not kept."""
        if fitted.nuisances.network.trial:
            return assess_logging(fitted, chosen, checking=True)
        if chosen not in self._logging:
            self._logging[chosen] = assess_logging(fitted, chosen, checking=True)
        return self._logging[chosen]

    def improve(
        self,
        *,
        caution: float = Search.caution,
        forbid: Any = None,
        start: Any = None,
        leaves: int | None = None,
        reads: str | Sequence[str] = (),
        **settings: Any,
    ) -> Improvement:
        """Learn a policy of the state on half of the logs, and judge it on the rest.

        Args:
            caution: The standard errors by which a departure from the imitation must pay.
            forbid: A table of actions, and of the states in which each is ruled out.
            start: A policy to keep to where the logs are thin, in place of the imitation.
            leaves: Also learn a tree of at most this many rules.
            reads: What the policy may read besides the state: "proxies", "history" or both.
            **settings: As for `evaluate`.
        """
        chosen, asked = self._changed(settings), Search(caution, leaves, reads)
        limits = Limits.of(self._logs._rows, forbid, start)
        return self._improve(chosen, asked, limits, lambda policy: self._targets([policy])[0])

    @usual_torch()
    def _improve(self, chosen: Settings, asked: Search, limits: Limits, target: Callable) -> Improvement:
        def compare(part: Fitted, targets: list[Target]) -> Comparison:
            return Model(part, self._runtime)._compare(chosen, targets)

        _check_objective(self._logs, self._data, chosen)
        if self._fitted.by_bridge and needs_the_bridge(self._data, chosen):
            raise TorchopeError(
                "improve needs a model of the confounder, and the bridge has none. Use latent=neural with no "
                "latent.outcome_proxies, or write some policies and compare them."
            )
        return improve(self._fitted.reaching(chosen), chosen, self._runtime, asked, limits, target, compare)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint. It holds the logs, so share it only with those who may see them."""
        # A lone process may have a rank too, as one of a cluster's independent tasks.
        if is_first_process() or processes(self._runtime.hardware) == 1:
            save_checkpoint(
                path,
                self._fitted,
                {"env": self._world, "grid": self._grid and list(self._grid)},
                self._runtime,
            )

    def __repr__(self) -> str:
        rows, identification = len(self._logs), self._fitted.confounder.findings.identification
        return f"<torchope.Model of {rows:,} rows from {self._logs._source}, identification={identification}>"

    def _estimate(self, policy: Any, **settings: Any) -> float:
        """The estimate alone."""
        return self._score(policy, settings).value

    def _ratio(self, policy: Any, **settings: Any) -> Tensor:
        """d at each row."""
        return self._fitted.nuisances.nodes.at_states(self._score(policy, settings).ratio)[self._data.state]

    @usual_torch()
    def _score(self, policy: Any, settings: dict[str, Any]) -> DoublyRobust:
        (target,), chosen = self._targets([policy]), self._changed(settings)
        fitted = Widened.of(self._fitted, [target.recall]).reaching(chosen)
        estimand = estimand_of(fitted, over_periods(target, self._logs._periods), chosen)
        fitted.nuisances.train_network(chosen, self._runtime, [estimand])
        return answer(fitted, estimand, chosen, self._runtime, target.name).score

    @cached_property
    def _about(self) -> dict[str, Any]:
        return describe(self._fitted)

    @cached_property
    def _scale(self) -> Scale:
        return Scale.of(self._fitted)

    def _changed(self, settings: dict[str, Any]) -> Settings:
        check_names(settings, EVALUATION.values(), "An evaluation")
        chosen = replace(self._settings, **settings)
        if isinstance(chosen.values, type) and not issubclass(chosen.values, ValueLearner):
            raise TorchopeError(
                f"values={chosen.values.__name__} must subclass torchope.estimators.ValueLearner."
            )
        _check_objective(self._logs, self._data, chosen)
        _warn_of_idle_keys(settings, chosen)
        return chosen

    def _is_whole_policy(self, item: Any) -> bool:
        """Whether an item of a list is a function or a file, and so not one state's action."""
        named = isinstance(item, str) and item not in self._logs._rows.actions and os.path.isfile(item)
        return named or callable(item) or isinstance(item, os.PathLike)

    def _targets(self, policies: Sequence[Any] | Mapping[str, Any]) -> list[Target]:
        if not isinstance(policies, list | tuple | Mapping) or not policies:
            raise TorchopeError("compare takes a list of policies, or a mapping from names to policies.")
        named = policies.items() if isinstance(policies, Mapping) else [(None, policy) for policy in policies]
        targets: list[Target] = []
        laid: dict[object, Target] = {}
        for name, policy in named:
            # A policy that is given twice is read once, and so is known to be the same.
            source = os.fspath(policy) if isinstance(policy, str | os.PathLike) else id(policy)
            target = laid[source] = laid.get(source) or resolve(
                policy, self._logs._rows, self._levels, on_logs=True
            )
            name = target.name if name is None else str(name)
            taken = any(name == other.name for other in targets)
            targets.append(replace(target, name=f"{name} ({len(targets) + 1})" if taken else name))
        return targets


def fit(
    logs: Any,
    *,
    trainer: Mapping[str, Any] | None = None,
    folder: str | os.PathLike[str] | None = None,
    progress: bool = False,
    networks: Mapping[str, Network] | None = None,
    **settings: Any,
) -> Model:
    """Learn the confounder from logs. No policy is involved, so one model serves for many.

    Args:
        logs: A `Logs`, or anything that `Logs.read` takes.
        trainer: Lightning's accelerator, devices, num_nodes and strategy, and your own callbacks and logger.
        folder: Where to write TensorBoard events, and snapshots from which training resumes. By default
            nothing is written.
        progress: Whether to show progress bars. Without them, a long fit says so once, on the logger
            "torchope".
        networks: Your own for "ratio" (d), "critic" (h), "values" (Q), the latent model's "encoder", the
            reading of an "embedding", or a summary of the "history". Each is an `nn.Module`, or a function
            that makes one from its number of inputs.
        **settings: Any of seed, history, latent, latent_steps, the latent model's form (kind, levels, lasts
            and the rest of the `latent.*` keys), and defaults for the settings of `Model.evaluate`.
    """
    check_names(settings, SETTINGS.values(), "A fit")
    if isinstance(settings.get("values"), type):
        raise TorchopeError("A checkpoint holds no code. Give your learner to evaluate, compare or improve.")
    oracle = settings["latent"] if isinstance(settings.get("latent"), Oracle) else None
    chosen = Settings(**(settings | {"latent": "oracle"} if oracle else settings))
    _warn_of_idle_keys(settings, chosen)
    runtime = Runtime.of(trainer, folder, progress, networks)
    with usual_torch():
        logs = with_codes(Logs.read(logs), chosen, runtime)
        data = transitions_of(logs, runtime.device, _sparse=False if chosen.needs_table else None)
        _check_objective(logs, data, chosen)
        check_roles(data, chosen)
        return Model(with_bridge(fit_logs(logs, data, chosen, runtime, oracle)), runtime)


def load(
    path: str | os.PathLike[str],
    *,
    trainer: Mapping[str, Any] | None = None,
    progress: bool = False,
    networks: Mapping[str, Network] | None = None,
) -> Model:
    """Read a checkpoint, or the one in a run's folder. It holds no code: give your `networks` again."""
    runtime = Runtime.of(trainer, None, progress, networks)
    with usual_torch():
        fitted, world = load_checkpoint(path, runtime)
    model = Model(fitted, runtime)
    model._world, model._grid = world.get("env"), world.get("grid") and tuple(world["grid"])
    return model


def _check_objective(logs: Logs, data: Transitions, settings: Settings) -> None:
    groups_of(logs._rows, data, settings)
    if logs._periods and (settings.latent != "none" or settings.strength):
        raise TorchopeError(
            "Neither the latent model nor the bounds allow for a confounder that sways how long a row lasts, "
            "so env.columns.stop needs latent=none and no sensitivity.strength. For either, give one row a "
            "period."
        )
    if not settings.steps and settings.objective == "episode" and not data.terminal.any():
        raise TorchopeError(
            "objective=episode needs episodes that end, and no row of these logs is terminal. Mark the "
            "endings in a `terminal` column, or use objective=average or objective=discounted."
            + "".join(f" {doubt.message}" for doubt in logs._doubts)
        )
    if data.off_the_grid and (
        settings.latent in ("neural", "bridge") or settings.values not in ("auto", "neural")
    ):
        raise TorchopeError(
            "Only the value network can read an action of this many columns. Use values=auto, with "
            "latent=none or latent=given. Or name fewer columns with env.columns.action."
        )
    moves = int((data.moved | data.terminal).sum())
    if settings.steps != 1 and data.lost.any() and (moves < MIN_ROWS or not data.moved.any()):
        raise TorchopeError(
            f"Only {int(data.moved.sum())} of the {len(data)} rows show the state that came next, and an "
            f"estimate past one step needs at least {MIN_ROWS}. Add next_state or terminal columns, bring "
            "longer trajectories, or use objective=horizon horizon=1."
        )
    if settings.baselines and not (data.discrete and settings.objective == "average"):
        raise TorchopeError(
            "The paper's baselines need states that are categories, and objective=average. "
            "Set baselines=false, or history=none if it is the history that adds measurements."
        )


def _warn_of_idle_keys(given: Mapping[str, Any], chosen: Settings) -> None:
    if "gamma" in given and "objective" not in given and chosen.objective != "discounted":
        warnings.warn(idle_gamma(chosen), stacklevel=3)
    if given.get("horizon") and "objective" not in given and chosen.objective != "horizon":
        warnings.warn(idle_horizon(chosen), stacklevel=3)


def _final_figures(comparison: Comparison) -> dict[str, float]:
    figures: dict[str, float] = {}
    for result in comparison.policies:
        found = {"estimate": result.estimate, "truth": result.truth} | result.diagnostics
        found |= {name: other.value for name, other in result.estimates.items()}
        figures |= {f"{result.name}/{name}": value for name, value in found.items() if value is not None}
    return figures
