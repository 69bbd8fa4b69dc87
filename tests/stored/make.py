"""Store every kind of result and object in the current format, and list the kinds. Nothing is rewritten."""

import json
import lzma
import pickle
import sys
import tempfile
import warnings
import zipfile
from dataclasses import fields
from pathlib import Path

import objects

import smallarea as sa
from smallarea.base.kinds import CLASS_OF
from smallarea.results.storage.tree import FORMAT, import_kinds

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE.parent))


def store(results):
    """Each result as a file with its records, with figures that it must give again; and two as pickles."""
    with (
        zipfile.ZipFile(HERE / f"results-{FORMAT}.zip", "x", zipfile.ZIP_LZMA) as bundle,
        tempfile.TemporaryDirectory() as folder,
    ):
        for name, result in results.items():
            bundle.write(sa.save(result, Path(folder) / "a.sae", records=True), f"{name}.sae")
        bundle.writestr(
            "figures.json", json.dumps({name: figures(result) for name, result in results.items()})
        )
    with lzma.open(HERE / f"results-{FORMAT}.pickle.xz", "xb") as file:
        pickle.dump(
            {name: (results[name], figures(results[name])) for name in ("spatial", "nested")},
            file,
            protocol=5,
        )


def figures(result):
    return result.estimates[["estimate", "mse"]].to_numpy().tolist()


def list_kinds():
    """Add today's kinds and fields to the list."""
    import_kinds()
    path = HERE / f"kinds-{FORMAT}.json"
    listed = json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}
    for tag, cls in CLASS_OF.items():
        listed[tag] = list(
            dict.fromkeys([*listed.get(tag, ()), *(own.name for own in fields(cls) if own.init)])
        )
    lines = [f"  {json.dumps(tag)}: {json.dumps(names)}" for tag, names in sorted(listed.items())]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    from tool_fits import BUILDERS, fit

    warnings.simplefilter("ignore")
    list_kinds()
    if not (HERE / f"results-{FORMAT}.zip").exists():
        store({name: fit(name) for name in BUILDERS})
    if not (HERE / f"objects-{FORMAT}.pickle.xz").exists():
        objects.store(HERE / f"objects-{FORMAT}.pickle.xz")
