"""The picture that opens the benchmarks."""

import numpy as np
from matplotlib.image import imread

from torchope.studies.benchmarks import overview
from torchope.studies.benchmarks.cases import WARD
from torchope.studies.benchmarks.peers.comparison import Point
from torchope.studies.benchmarks.trials import Outcome, Sample


def test_our_bars_are_drawn_in_our_colour_and_to_scale(tmp_path):
    sample = Sample(WARD, [[Outcome("treat", truth, {}, 0, 1, [])] for truth in (0.5, 0.5, 2)], [])
    blue = []
    for seconds in (1, 8):
        field = {"ward": [Point("torchope", 0.1, seconds), Point("peer", 5, 10)]}
        overview.draw(field, [sample], field, tmp_path / "overview.png")
        pixels = imread(tmp_path / "overview.png")[:, 1000:, :3]
        blue.append(np.isclose(pixels, [0, 0x72 / 255, 0xB2 / 255], atol=0.01).all(2).sum())
    assert 6 < blue[1] / blue[0] < 10
