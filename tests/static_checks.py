"""Run mypy and the layer check on the source folders, linked together as the package that they install as."""

import ast
import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
LAYERS = ("core", "db", "networks", "plugins")


def link_package(folder):
    package = folder / "roadfuse"
    package.mkdir()
    for source in [*(ROOT / "app").iterdir(), *(ROOT / layer for layer in LAYERS)]:
        (package / source.name).symlink_to(source)


def imports_of_the_app():
    """Imports of `app/` from a lower layer. import-linter cannot say this, since `app/` is the root package."""
    for path in (path for layer in LAYERS for path in (ROOT / layer).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text())):
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            names += [node.module or ""] if isinstance(node, ast.ImportFrom) else []
            for top, *rest in (name.split(".") for name in names):
                if top == "roadfuse" and (not rest or rest[0] not in LAYERS):
                    yield f"{path.relative_to(ROOT)}:{node.lineno} imports the app layer"


def main():
    problems = list(imports_of_the_app())
    print(*problems, sep="\n")
    tools = Path(sys.executable).parent
    with tempfile.TemporaryDirectory() as folder:
        link_package(Path(folder))
        environment = os.environ | {"MYPYPATH": folder, "PYTHONPATH": folder}
        commands = ([tools / "mypy"], [tools / "lint-imports", "--no-cache"])
        failures = [subprocess.run(command, cwd=ROOT, env=environment).returncode for command in commands]
    return 1 if problems or any(failures) else 0


if __name__ == "__main__":
    sys.exit(main())
