"""TensorBoard runs. Each is built in memory and written whole, so that a rerun never doubles a point."""

import io
import math
import struct
import time
from pathlib import Path

import numpy as np
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams import summary_v2 as hparams
from tensorboard.summary.writer.record_writer import RecordWriter

from bess_agents.reports.files import write_atomically

MEAN_REWARD = "eval/mean_reward"
_PER_STEP = ("max_soc_deviation", "max_temperature_deviation_k", "reward")


class RunWriter:
    def __init__(self, diagnostics: bool = False) -> None:
        self._diagnostics = diagnostics
        self._events = [Event(wall_time=time.time(), file_version="brain.Event:2")]

    def curve(self, curve: list[dict[str, float]]) -> None:
        for point in curve:
            losses = {tag: value for tag, value in point.items() if self._diagnostics and "/" in tag}
            self._scalars(point["steps"], {MEAN_REWARD: point["return"], **losses})

    def levels(self, means: dict[str, float], last_step: int, with_reward: bool) -> None:
        """Flat lines across the learners' axis of simulated steps."""
        tags = {f"eval/{metric}": value for metric, value in means.items()}
        # With fewer points than the curves have, TensorBoard would crop a line as an outlier.
        for step in np.unique(np.linspace(0, last_step, 17).astype(int)):
            self._scalars(step, tags | ({MEAN_REWARD: means["return"]} if with_reward else {}))

    def episode(self, trace: dict[str, np.ndarray]) -> None:
        series = {f"episode/{name}": trace[name] for name in _PER_STEP}
        series |= {f"episode/theta_{k}": values for k, values in enumerate(trace["theta"].T, 1)}
        if self._diagnostics:
            series |= {name: values for name, values in trace.items() if "/" in name}
        for step, *row in zip(trace["step"], *series.values(), strict=False):
            # An agent with no θ gets those tags all the same, with one NaN.
            pairs = zip(series, row, strict=True)
            self._scalars(step, {tag: value for tag, value in pairs if step == 1 or not math.isnan(value)})

    def image(self, tag: str, png: bytes) -> None:
        width, height = struct.unpack(">II", png[16:24])
        image = Summary.Image(width=width, height=height, colorspace=4, encoded_image_string=png)
        self._add(0, Summary(value=[Summary.Value(tag=tag, image=image)]))

    def settings(self, name: str, values: dict[str, str | int], metrics: list[str]) -> None:
        """A row of the HParams table."""
        columns = [hparams.HParam(key) for key in values]
        self._add(0, hparams.hparams_config_pb(columns, [hparams.Metric(f"eval/{each}") for each in metrics]))
        self._add(0, hparams.hparams_pb(values, trial_id=name))

    def write(self, folder: Path) -> None:
        buffer = io.BytesIO()
        writer = RecordWriter(buffer)
        for event in self._events:
            writer.write(event.SerializeToString())
        # Under a new name, since an open TensorBoard never rereads a file.
        outdated = list(folder.glob("events.out.tfevents.*.bess"))
        write_atomically(folder / f"events.out.tfevents.{time.time_ns()}.bess", buffer.getvalue())
        for path in outdated:
            path.unlink()

    def _scalars(self, step: float, values: dict[str, float]) -> None:
        self._add(step, Summary(value=[Summary.Value(tag=tag, simple_value=v) for tag, v in values.items()]))

    def _add(self, step: float, summary: Summary) -> None:
        self._events.append(Event(wall_time=time.time(), step=int(step), summary=summary))


def write_curve(folder: Path, curve: list[dict[str, float]]) -> None:
    """Show a learning curve while it grows."""
    writer = RunWriter()
    writer.curve(curve)
    writer.write(folder)
