"""One run's TensorBoard event file: claimed without disturbing others, and cut back on a resume.

Each step is a single record, written at once, so after a kill the file holds whole steps and
at most one torn record. TensorBoard's own writers cannot reopen a file, hence this class.
"""

from __future__ import annotations

import itertools
import struct
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter, masked_crc32c


class EventFile:
    """The file of the run `key`, holding the steps from 0 up to `num_steps`."""

    def __init__(self, path: Path, num_steps: int) -> None:
        self.path, self.num_steps = path, num_steps

    @classmethod
    def claim(cls, root: Path, key: str) -> EventFile:
        """A new file in the first of `root`, `root/run-2`, ... that holds no other run."""
        numbers = itertools.count(2)
        folder = root
        while True:
            folder.mkdir(parents=True, exist_ok=True)
            present = _event_files(folder)
            if len(present) == 1 and present[0].suffix == f".{key}":
                # The same run, killed between its first step and its first checkpoint.
                steps = [step for step, _ in _steps(present[0])]
                if len(steps) <= 1:
                    return cls._cut_back(present[0], 0)
            if not present:
                path = folder / _name(int(time.time()), key)
                path.touch()
                if _event_files(folder) == [path]:  # no other process came in between
                    return cls(path, 0)
                path.unlink()
            folder = root / f"run-{next(numbers)}"

    @classmethod
    def reopen(cls, folder: Path, key: str, num_steps: int) -> EventFile | None:
        """The run's file in `folder`, if it is there, with at most `num_steps` steps left in it."""
        own = [path for path in _event_files(folder) if path.suffix == f".{key}"]
        return cls._cut_back(own[-1], num_steps) if own else None

    def append(self, values: Sequence[Summary.Value]) -> None:
        """Write the next step."""
        now = time.time()
        events = [] if self.num_steps else [Event(wall_time=now, file_version="brain.Event:2")]
        events.append(Event(wall_time=now, step=self.num_steps, summary=Summary(value=values)))
        with self.path.open("ab") as file:
            for event in events:
                RecordWriter(file).write(event.SerializeToString())
        self.num_steps += 1

    @classmethod
    def _cut_back(cls, path: Path, num_steps: int) -> EventFile:
        ends = [end for step, end in _steps(path) if step < num_steps]
        with path.open("r+b") as file:
            file.truncate(ends[-1] if ends else 0)
        # A TensorBoard that is running keeps its place in a file, but reads a later name afresh.
        stamp = path.name.split(".")[-3]
        later = max(int(time.time()), int(stamp) + 1 if stamp.isdigit() else 0)
        return cls(path.rename(path.with_name(_name(later, path.suffix[1:]))), len(ends))


def _name(stamp: int, key: str) -> str:
    return f"events.out.tfevents.{stamp:010d}.torchpmc.{key}"


def _event_files(folder: Path) -> list[Path]:
    return sorted(folder.glob("*tfevents*"))


def _steps(path: Path) -> Iterator[tuple[int, int]]:
    """Each step with the offset of its end, up to the first damaged record."""
    content, start = path.read_bytes(), 0
    # A record is its length (8 bytes), that length's checksum (4), its data and their checksum (4).
    while start + 16 <= len(content):
        length, length_check = struct.unpack_from("<QI", content, start)
        end = start + 16 + length
        if end > len(content) or length_check != masked_crc32c(content[start : start + 8]):
            return
        data = content[start + 12 : end - 4]
        if struct.unpack_from("<I", content, end - 4)[0] != masked_crc32c(data):
            return
        event, start = Event.FromString(data), end
        if event.HasField("summary"):
            yield event.step, end
