"""The bundled deployment: a simulated morning peak on 12 km of urban freeway."""

from __future__ import annotations

import shutil
from pathlib import Path

from roadfuse.runs.files import prepare_folder

_FILES = Path(__file__).parent / "ronda"


def unpack(out: Path) -> Path:
    """Copy the deployment to `out/input`, where it can be read and changed. Files already there are kept."""
    for source in filter(Path.is_file, _FILES.rglob("*")):
        target = out / "input" / source.relative_to(_FILES)
        prepare_folder(target.parent)
        if not target.exists():
            shutil.copyfile(source, target)
    return out / "input" / "deployment.toml"
