"""The records of each job, kept as JSON so that a run can be resumed."""

import json
import re
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Cache:
    """The files of one `seed` within a `folder`."""

    folder: Path
    seed: int

    def read(self, *key):
        """What was stored, or None."""
        path = self._path(key)
        return json.loads(path.read_text(encoding="utf-8")) if path.exists() else None

    def write(self, value, *key):
        """Store the value whole, or not at all."""
        path = self._path(key)
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(".part")
        draft.write_text(json.dumps(value), encoding="utf-8")
        draft.replace(path)

    def _path(self, key):
        study, *rest = (re.sub(r"\W+", "-", str(part).lower()) for part in key)
        return self.folder / f"seed-{self.seed}" / study / f"{'--'.join(rest)}.json"
