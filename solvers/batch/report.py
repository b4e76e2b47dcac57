"""The report: one JSON line per event. It is also what lets a run resume."""

import json
import os
import threading
import time
from pathlib import Path
from typing import Any

from camsim.errors import InputError
from camsim.text import known_format


class Report:
    """Appends to this process's own file in `folder`, and knows what every earlier process wrote there."""

    def __init__(self, folder: Path, rank: int) -> None:
        self.folder, self._lock = folder, threading.Lock()
        self.path = folder / ("report.jsonl" if rank == 0 else f"report-{rank}.jsonl")
        try:
            if folder.exists() and not folder.is_dir():
                raise InputError(f"{folder}: is a file; pass a folder for the results")
            records = sorted((r for path in folder.glob("report*.jsonl") for r in _read(path)), key=lambda r: r["time"])
        except OSError as error:
            raise InputError(f"{folder}: cannot be used ({error.strerror}); choose another output folder") from None
        #: The latest record that names each output file.
        self.writers = {name: record for record in records for name in record.get("outputs", ())}
        self._latest = {(r["job"], r.get("part", 0)): r for r in records if "outputs" in r}

    def latest_digest(self, record: dict[str, Any]) -> str | None:
        """Of the frame, when its job last ran."""
        return self._latest.get((record["job"], record.get("part", 0)), {}).get("digest")

    def finished(self, job: str, part: int) -> dict[str, Any] | None:
        """The record of `job`, if it completed and its files are as it left them. A video's frames are its parts."""
        record = self._latest.get((job, part))
        if record is None or record["status"] != "done":
            return None
        last = [self.writers[name] for name in record["outputs"]]
        whole = all(writer["status"] == "done" and not writer.get("gaps") for writer in last)
        return record if whole and all(self.owns(job, name) for name in record["outputs"]) else None

    def owns(self, job: str, name: str) -> bool:
        """Whether this file exists as `job` wrote it, or as a kill left it."""
        record, path = self.writers.get(name), self.folder / name
        if record is None or record["job"] != job or not os.path.isfile(path):
            return False
        return record["status"] != "done" or record["bytes"][record["outputs"].index(name)] == path.stat().st_size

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
