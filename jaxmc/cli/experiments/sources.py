"""A user's Python file and the local modules that it imports: found, fingerprinted, and run as they then were."""

import ast
import contextlib
import importlib
import importlib.util
import itertools
import os
import sys
import sysconfig
import traceback
from collections.abc import Iterator
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, NamedTuple

from jaxmc.cli.experiments.points import fingerprint


class _Source(NamedTuple):
    path: str
    content: bytes


class Program:
    """Imports the file at `path`. Its folder is searched first, as that of a script is.

    A local module is any outside Python's library and its installed packages, other than jaxmc. Those named in an
    import statement are read now, even if it lies in a function, so a later edit cannot reach a running experiment.

    Attributes:
        module: The imported file.
        digest: It changes with any byte of the file or of its local modules, but not with their place.
    """

    def __init__(self, path: Path) -> None:
        self._folder = str(path.resolve().parent)
        self._installed = _installation_folders(self._folder)
        self._sources: dict[str, _Source] = {}
        self._modules: dict[str, ModuleType] = {}
        self._names: set[str] = set()
        # A file called random.py must not stand in for the module that others have imported.
        is_free = path.stem.isidentifier() and path.stem not in sys.modules
        name = path.stem if is_free else f"jaxmc_model_{path.stem.replace('.', '_')}"
        importlib.invalidate_caches()
        self._foreign = set(sys.modules)
        with self.importable():
            try:
                self._read(name, str(path.resolve()))
            except OSError as error:
                raise ValueError(
                    f"model file {error.filename} cannot be read ({error.strerror}); "
                    "give its path from the folder of the experiment file"
                ) from None
            try:
                self.module = importlib.import_module(name)
            except (Exception, SystemExit) as error:
                raise ValueError(
                    f"model file {path} failed as it was imported: {self.explain(error)}; mend it, and put what "
                    'only a script should do under if __name__ == "__main__"'
                ) from None
            self._read_unforeseen()
        in_order = [name, *sorted(set(self._sources) - {name})]
        self.digest = fingerprint("".join(fingerprint(self._sources[each].content) for each in in_order).encode())

    @property
    def sources(self) -> dict[str, bytes]:
        """The Python files, by a relative path from which they could be imported."""

        def place(name: str, path: Path) -> str:
            packages = name.split(".")[: None if path.stem == "__init__" else -1]
            return "/".join([*packages, path.name])

        found = self._sources.items()
        return {place(name, Path(path)): content for name, (path, content) in found if path.endswith(".py")}

    @contextlib.contextmanager
    def importable(self) -> Iterator[None]:
        """Only within this block are its modules known, so two models may each have a helper.py."""
        sys.path.insert(0, self._folder)
        sys.meta_path.insert(0, self)
        sys.modules.update(self._modules)
        try:
            yield
        finally:
            self._modules = {name: sys.modules.pop(name) for name in self._names if name in sys.modules}
            sys.meta_path.remove(self)
            with contextlib.suppress(ValueError):
                sys.path.remove(self._folder)

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        """Python's import system asks this first."""
        source = self._sources.get(name)
        if source is None or not source.path.endswith(".py"):
            return None
        return importlib.util.spec_from_file_location(name, source.path, loader=_Loader(name, source))

    def explain(self, error: BaseException) -> str:
        """An error, and the last line of the user's code that it passed."""
        paths = {source.path for source in self._sources.values()}
        frames = traceback.walk_tb(error.__traceback__)
        lines = [(frame.f_code.co_filename, line) for frame, line in frames if frame.f_code.co_filename in paths]
        where = f" ({Path(lines[-1][0]).name}, line {lines[-1][1]})" if lines else ""
        if isinstance(error, SystemExit):
            return f"it called sys.exit({'' if error.code is None else repr(error.code)}){where}"
        return f"{type(error).__name__}{': ' if str(error) else ''}{error}{where}"

    def _read(self, name: str, path: str) -> None:
        content = Path(path).read_bytes()
        with_parents = itertools.accumulate(name.split("."), "{}.{}".format)
        self._names |= set(with_parents) - self._foreign
        self._sources[name] = _Source(path, content)
        package = name if Path(path).stem == "__init__" else name.rpartition(".")[0]
        for imported in _imported_names(content, package) if path.endswith(".py") else ():
            self._follow(imported)

    def _follow(self, dotted: str) -> None:
        """Read each local module along a name such as ``lab.wells.depth``, without importing any."""
        parts = dotted.split(".")
        spec = None if parts[0] == "jaxmc" else _find_top_level(parts[0])
        for depth in range(1, len(parts) + 1):
            if spec is None or (spec.has_location and not self._is_local(spec.origin)):
                return
            name = ".".join(parts[:depth])
            if spec.has_location and name not in self._sources:
                self._read(name, str(spec.origin))
            if depth < len(parts):
                spec = PathFinder.find_spec(parts[depth], list(spec.submodule_search_locations or ()))

    def _read_unforeseen(self) -> None:
        """Those that the import loaded with no statement to name them, as `importlib.import_module` does."""
        for name in sorted(set(sys.modules) - self._foreign - set(self._sources)):
            fields = getattr(sys.modules[name], "__dict__", {})
            is_alias = fields.get("__name__") != name  # As multiprocessing makes of the running script.
            if not is_alias and name.partition(".")[0] != "jaxmc" and self._is_local(fields.get("__file__")):
                self._read(name, fields["__file__"])

    def _is_local(self, path: Any) -> bool:
        if not isinstance(path, str) or not os.path.isfile(path):
            return False
        real = Path(path).resolve()
        in_packages = not {"site-packages", "dist-packages"}.isdisjoint(real.parts)
        return not in_packages and not any(map(real.is_relative_to, self._installed))


class _Loader(SourceFileLoader):
    """Runs the bytes that were fingerprinted. Cached bytecode can miss an edit that kept the size and the second."""

    def __init__(self, name: str, source: _Source) -> None:
        super().__init__(name, source.path)
        self._content = source.content

    def get_code(self, fullname: str) -> CodeType:
        return compile(self._content, self.path, "exec", dont_inherit=True)


def _installation_folders(own: str) -> list[Path]:
    """Python's library, and wherever packages have been installed, unless the model itself lies there."""
    library = [Path(sysconfig.get_path(name)).resolve() for name in ("stdlib", "platstdlib")]
    targets = [Path(entry).resolve() for entry in sys.path if any(Path(entry).glob("*.dist-info"))]
    return [folder for folder in library + targets if not Path(own).is_relative_to(folder)]


def _find_top_level(name: str) -> ModuleSpec | None:
    try:
        return importlib.util.find_spec(name)
    except (ImportError, ValueError):
        return None


def _imported_names(content: bytes, package: str) -> Iterator[str]:
    """Every name in an import statement, in full. Not all of them are modules."""
    try:
        tree = ast.parse(content)
    except (SyntaxError, ValueError):
        return  # Importing it will say so.
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            with contextlib.suppress(ImportError):
                module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                yield from (f"{module}.{alias.name}" for alias in node.names)
