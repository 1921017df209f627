"""Parquet: a file, or a folder of parts."""

from pathlib import Path

from torchope.base.errors import TorchopeError
from torchope.logs.formats.arrays import from_frame
from torchope.logs.formats.packages import optional
from torchope.logs.formats.parts import counting, joined
from torchope.logs.formats.rllib import without_rewrites
from torchope.logs.limits import check_size
from torchope.logs.table import Table


def read_parquet(path: Path) -> Table:
    arrow = optional("pyarrow.dataset", "Parquet")
    data = arrow.dataset(path, partitioning="hive")
    files = sorted(data.get_fragments(), key=lambda file: counting(file.path))
    if not files:
        raise TorchopeError(f"{path.name} holds no Parquet files. Check the export that made it.")
    names = {name for file in files for name in file.physical_schema.names}
    check_size(path.name, sum(file.count_rows() for file in files), len(names))
    parts = []
    for file in files:
        # Each under its own schema: that of the whole is only the first file's.
        frame = file.to_table().to_pandas(split_blocks=True, self_destruct=True)
        for name, value in arrow.get_partition_keys(file.partition_expression).items():
            frame[name] = value
        parts.append(from_frame(frame, path.name))
    if {"eps_id", "obs", "actions", "new_obs"} <= names:
        parts = without_rewrites(parts, [Path(file.path).parent for file in files])
    return joined(parts, path.name)
