"""A package's public names, imported on first use. Decoding must not need more libraries for that."""

import ast
import sys
from collections.abc import Callable
from importlib import import_module
from pathlib import Path


def attach(package: str, file: str) -> tuple[Callable[[str], object], Callable[[], list[str]], list[str]]:
    """Return `__getattr__`, `__dir__` and `__all__` for the relative imports in the stub beside a file (PEP 562)."""
    lines = ast.parse(Path(file).with_suffix(".pyi").read_bytes()).body
    homes = {each.name: line.module for line in lines if isinstance(line, ast.ImportFrom) for each in line.names}

    def load(name: str) -> object:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        module = import_module(f".{homes[name] or name}", package)
        setattr(sys.modules[package], name, found := getattr(module, name) if homes[name] else module)
        return found

    return load, lambda: sorted(homes), sorted(homes)
