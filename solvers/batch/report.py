"""The report: one JSON line per event. It is also what lets a run resume."""

import json
import os
import threading
import time
from pathlib import Path
from typing import Any

from camsim.errors import InputError
from camsim.text import known_format

Record = dict[str, Any]


class Report:
    """Appends to this process's own file in `folder`, and knows what every earlier process wrote there.

    Attributes:
        writers: by file name, the latest record that names it.
    """

    def __init__(self, folder: Path, rank: int) -> None:
        self.folder, self._lock = folder, threading.Lock()
        self.path = folder / ("report.jsonl" if rank == 0 else f"report-{rank}.jsonl")
        try:
            if folder.exists() and not folder.is_dir():
                raise InputError(f"{folder}: is a file; pass a folder for the results")
            records = sorted((r for path in folder.glob("report*.jsonl") for r in _read(path)), key=lambda r: r["time"])
        except OSError as error:
            raise InputError(f"{folder}: cannot be used ({error.strerror}); choose another output folder") from None
        self.writers: dict[str, Record] = {}
        self._done: dict[str, list[Record]] = {}
        for record, name in ((each, name) for each in records for name in each.get("outputs", ())):
            if record["status"] == "done":
                goes_on = "part" in record and self.writers.get(name, {}).get("status") == "done"
                self._done[name] = self._done[name] if goes_on else []
                self._done[name].append(record)
            self.writers[name] = record

    def made(self, name: str) -> list[Record]:
        """The records of the frames in this file, if it is still as they left it."""
        records, path = self._done.get(name, []), self.folder / name
        if records and os.path.isfile(path):
            return records if records[0]["bytes"][records[0]["outputs"].index(name)] == path.stat().st_size else []
        return []

    def begun(self, name: str) -> list[Record]:
        """The record of a run that was stopped while it wrote this file, if that was the last to name it."""
        return [self.writers[name]] if self.writers.get(name, {}).get("status") == "writing" else []

    def add(self, record: dict[str, Any]) -> None:
        line = json.dumps({"format": 1, "time": time.time(), **record}).encode() + b"\n"
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            with self._lock, self.path.open("a+b") as file:
                if file.seek(0, 2):  # a kill can leave half a line
                    file.seek(-1, 2)
                    line = line if file.read(1) == b"\n" else b"\n" + line
                file.write(line)
        except OSError as error:
            raise InputError(f"{self.path}: cannot write ({error.strerror}); choose another output folder") from None


def _read(path: Path) -> list[dict[str, Any]]:
    records = []
    for line in path.read_bytes().splitlines():
        try:
            record = json.loads(line)
        except ValueError:
            continue
        if isinstance(record, dict) and {"format", "time", "job", "status"} <= record.keys():
            try:
                known_format(record["format"])
            except ValueError as error:
                raise InputError(f"{path}: {error}") from None
            records.append(record)
    return records
