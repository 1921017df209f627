"""`model.ckpt`: the logs and the fitted model, as tensors and plain values, so that loading runs no code."""

import os
import zipfile
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np
import torch

from torchope.base.errors import TorchopeError, memory_advice
from torchope.base.files import replacing
from torchope.base.paths import checkpoint_file, expanded
from torchope.base.runtime import Runtime, seeded
from torchope.base.settings import Settings
from torchope.features.clock import Clock, clocked
from torchope.features.encoding import Encoding, features_of
from torchope.features.history import Trace, traced
from torchope.features.transitions import transitions_of
from torchope.features.widening import widened
from torchope.latent.columns.observations import Observation
from torchope.latent.columns.observed import observe
from torchope.latent.columns.plan import Plan
from torchope.latent.confounder import Confounder
from torchope.latent.form import Form
from torchope.latent.learned import Learned
from torchope.latent.network import LatentNetwork
from torchope.latent.posterior import Posterior
from torchope.latent.search.identification import Findings
from torchope.logs.embeddings import Code
from torchope.logs.storage import pack, unpack
from torchope.model.fitted import Fitted
from torchope.model.migration import migrated

FORMAT = 3


def save_checkpoint(
    path: str | os.PathLike[str], fitted: Fitted, world: dict[str, Any], runtime: Runtime
) -> None:
    """`world` says which simulated world made the logs, if any did."""
    learned = fitted.confounder.learned
    contents = {
        "format": FORMAT,
        "settings": asdict(fitted.settings),
        "logs": _as_tensors(pack(fitted.logs)),
        "codes": _as_tensors([vars(code) for code in fitted.logs._codes]),
        "clock": fitted.clock and asdict(fitted.clock),
        "timed": fitted.timed,
        "bridge_use": fitted.bridge_use,
        **{name: [asdict(trace) for trace in getattr(fitted, name)] for name in ("history", "forgotten")},
        "complete_rows": fitted.complete_rows,
        "sparse": fitted.data.sparse,
        "encoding": fitted.encoding and vars(fitted.encoding),
        "levels": fitted.confounder.levels and list(fitted.confounder.levels),
        "findings": asdict(fitted.confounder.findings),
        "networks": [
            {"plan": asdict(model.network.plan), "weights": dict(model.network.state_dict())}
            for model in [learned, *fitted.confounder.alternatives]
            if model
        ],
        "posterior": None
        if learned
        else {f.name: getattr(fitted.posterior, f.name) for f in fields(Posterior)},
        "world": world,
        "own_networks": list(runtime.networks),
    }
    with replacing(expanded(path)) as stream:
        torch.save(contents, stream)


def load_checkpoint(path: str | os.PathLike[str], runtime: Runtime) -> tuple[Fitted, dict[str, Any]]:
    file, device = checkpoint_file(path), runtime.device
    damaged = TorchopeError(
        f"{file} is damaged, or is no checkpoint of torchope's. Copy it again, or train again."
    )
    try:
        # torch reads past a changed byte, so the archive's checksums are tested first.
        with zipfile.ZipFile(file) as archive:
            # With torch's checksums switched off they are all zero.
            if any(entry.CRC for entry in archive.infolist()) and archive.testzip():
                raise damaged
        contents = torch.load(file, map_location="cpu", weights_only=True)
        version = contents["format"]
    except Exception as error:
        raise _failure(error, damaged) from None
    if version not in range(1, FORMAT + 1):
        raise TorchopeError(
            f"{file} has format {version!r}, and this torchope reads formats 1 to {FORMAT}. Upgrade torchope."
        )
    users = contents.get("own_networks", [])
    if missing := [role for role in users if role not in runtime.networks]:
        raise TorchopeError(
            f"{file} was made with your own network for {' and '.join(missing)}, and a checkpoint holds no "
            f"code. Give it again: networks.{missing[0]}._target_=..., or load(path, networks=...) in Python."
        )
    for role in ("encoder", "embedding", "history"):
        if role in runtime.networks and role not in users:
            raise TorchopeError(
                f"{file} was fitted with the usual {role}. Leave yours out, or train again with it."
            )
    if "encoder" in users:
        damaged = TorchopeError(
            f"The weights in {file} do not fit this encoder. Give the one it was made with."
        )
    try:
        return _rebuild(migrated(contents), runtime, device), dict(contents["world"])
    except (KeyError, TypeError, ValueError, IndexError, AttributeError, RuntimeError) as error:
        raise _failure(error, damaged) from None


def _failure(error: Exception, damaged: TorchopeError) -> Exception:
    """The file is not to blame for a machine that is short of memory, has a faulty GPU or denies access."""
    machine = memory_advice(error) or isinstance(error, PermissionError | torch.AcceleratorError)
    return error if machine else damaged


def _rebuild(contents: dict[str, Any], runtime: Runtime, device: torch.device) -> Fitted:
    packed, codes = _converted(
        [contents.pop("logs"), contents.pop("codes", [])], torch.Tensor, torch.Tensor.numpy
    )
    logs = unpack(packed)._with_codes([Code(**code) for code in codes])
    contents = _converted(contents, torch.Tensor, lambda tensor: tensor.to(device))
    clock = Clock(**contents["clock"]) if contents.get("clock") else None
    settings = Settings(**contents["settings"])
    history, forgotten = (
        tuple(Trace(**trace) for trace in contents[name]) for name in ("history", "forgotten")
    )
    data = transitions_of(logs, device, contents["complete_rows"], contents.get("sparse", False))
    data = clocked(widened(data, traced(data, history)), clock)
    encoding = contents["encoding"] and Encoding(**contents["encoding"])
    features = features_of(data, encoding)
    models: list[Learned] = []
    for stored in contents["networks"]:
        plan = _plan(**stored["plan"])
        rows = models[0].rows if models else observe(plan, data, features)
        with seeded(settings.seed, device):
            network = LatentNetwork(plan, rows, data, features, runtime.networks.get("encoder"))
        network.load_state_dict(stored["weights"])
        models.append(Learned(network, rows, data, settings.seed))
    posterior = models[0].posterior() if models else Posterior(**contents["posterior"])
    levels, findings = contents["levels"] and tuple(contents["levels"]), Findings(**contents["findings"])
    learned = models[0] if models else None
    return Fitted(
        logs,
        settings,
        data,
        encoding,
        features,
        Confounder(posterior, levels, findings, learned, models[1:]),
        clock,
        contents.get("timed", True),
        contents["bridge_use"],
        history,
        forgotten,
    )


def _plan(form: dict[str, Any], **stored: Any) -> Plan:
    stored |= {
        part: [Observation(**column) for column in stored[part]]
        for part in ("proxies", "next_state", "reward")
    }
    return Plan(replace(Form(**form), links=tuple(form["links"])), **stored)


def _as_tensors(value: Any) -> Any:
    return _converted(value, np.ndarray, lambda array: torch.from_numpy(np.require(array, None, ["C", "W"])))


def _converted(value: Any, kind: type, convert: Any) -> Any:
    if isinstance(value, dict):
        return {name: _converted(item, kind, convert) for name, item in value.items()}
    if isinstance(value, list):
        return [_converted(item, kind, convert) for item in value]
    return convert(value) if isinstance(value, kind) else value
