"""`--prior FILE.py:Class --weights FILE`. This is the only place where a name from outside imports code."""

import importlib.util
import re
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dmvc_torch.errors import DmvcError

_NAMED = re.compile(r"(.+\.py|[^\W\d][\w.]+):([^\W\d]\w*)")


@dataclass(frozen=True)
class OwnModule:
    """A class or a function that builds a module with no arguments, in a file or an installed package."""

    source: str
    name: str

    @classmethod
    def named(cls, flag: str | None, option: str = "--prior") -> "OwnModule | None":
        """Parse the option's value, unless it is a checkpoint or a shipped name."""
        if flag is None or (Path(flag).is_file() and not flag.endswith(".py")):
            return None
        if flag.endswith(".py"):
            raise DmvcError(f"name the class too, as in {option} {flag}:Mine")
        return cls(*found.groups()) if (found := _NAMED.fullmatch(flag)) else None

    def build(self, weights: str | None) -> Any:
        from torch import nn

        from dmvc_torch.streams.checkpoints import load_weights

        module = self._attempt("import", lambda: _imported(self.source))
        if not callable(builder := getattr(module, self.name, None)):
            raise DmvcError(f"{self.source} has no class {self.name}")
        if not isinstance(built := self._attempt("build", builder), nn.Module):
            raise DmvcError(f"{self.name} of {self.source} gives a {type(built).__name__}, not a torch.nn.Module")
        return built.eval() if weights is None else load_weights(built, weights)

    def build_seeded(self, seed: int, weights: str | None = None) -> Any:
        import torch

        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed % 2**63)
            return self.build(weights)

    def _attempt(self, verb: str, action: Callable[[], Any]) -> Any:
        try:
            return action()
        except (Exception, SystemExit) as error:  # a caller's code can raise anything
            cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
            raise DmvcError(f"cannot {verb} {self.name} of {self.source}: {cause}") from None


def _imported(source: str) -> Any:
    """Import a package, or a file by its stem where that is free: a spawned process then finds its classes too."""
    if not source.endswith(".py"):
        return importlib.import_module(source)
    if not (path := Path(source).resolve()).is_file():
        raise FileNotFoundError("there is no such file")
    sys.path += [folder for folder in [str(path.parent)] if folder not in sys.path]
    name = path.stem if _is_free(path) else f"dmvc_own_{path.stem.replace('.', '_')}"
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None and spec.loader is not None
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _is_free(path: Path) -> bool:
    importlib.invalidate_caches()
    found = importlib.util.find_spec(path.stem) if path.stem.isidentifier() else None
    return found is not None and found.origin == str(path)


def files_behind(flag: str | None, weights: str | None) -> list[str | None]:
    """List the files that a module of one's own is read from, so that no output replaces them."""
    return [weights, own.source if (own := OwnModule.named(flag)) else None]


def with_own_prior(options: dict[str, Any], weights: str | None) -> dict[str, Any]:
    """Replace the flag `prior` among a command's options by the module that it names, if it names one."""
    if (own := OwnModule.named(options.get("prior"))) is None:
        if weights is not None:
            raise DmvcError("--weights is for a class of your own, as in --prior mine.py:Mine; a checkpoint is --prior")
        return options
    return options | {"prior": own.build_seeded(0, weights)}  # so a stream received without --weights replays
