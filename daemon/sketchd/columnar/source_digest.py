"""Hashes a module's source together with all that it imports from its own top-level package, directly or not.

Numba compiles the functions and constants that a kernel uses into the kernel, so a change to any of these files may
change its machine code. A package's `__init__` counts only where something is imported from it. If it does nothing but
re-export, then only the names that are asked for are followed through it.
"""

import ast
import functools
import hashlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

_EVERYTHING = "*"


class _Import(NamedTuple):
    """One name that is imported from a module, or `_EVERYTHING`."""

    module: str
    name: str
    bound_as: str = ""


class _Source(NamedTuple):
    digest: bytes
    imports: list[_Import]
    listed: list[str]
    """The names in a package's `__all__`."""
    only_reexports: bool


@functools.cache
def source_digest(module: str, path: Path) -> str:
    """Return the digest for the module of this name and file. It does not depend on where the package lies."""
    root = path.parents[module.count(".") + (path.name == "__init__.py")]
    package = module.partition(".")[0] + "."
    digests = {module: _read(module, path).digest}
    pending, seen = list(_read(module, path).imports), set()
    while pending:
        imported, name, _ = pending.pop()
        if (imported, name) in seen or not f"{imported}.".startswith(package):
            continue
        seen.add((imported, name))
        if name != _EVERYTHING:
            pending.append(_Import(f"{imported}.{name}", _EVERYTHING))  # the name may be that of a submodule
        if source := _find(root, imported):
            digests[imported] = source.digest
            pending += _needed(source, imported, name)
    return hashlib.sha256(repr(sorted(digests.items())).encode()).hexdigest()


def _needed(source: _Source, module: str, name: str) -> list[_Import]:
    """List the imports that one of a module's names may depend on."""
    if name == _EVERYTHING:  # a package's `__all__` may also name submodules
        return source.imports + [_Import(module, listed) for listed in source.listed]
    if source.only_reexports:
        return [found for found in source.imports if found.bound_as in (name, _EVERYTHING)]
    return [_Import(module, _EVERYTHING)]


@functools.cache
def _find(root: Path, module: str) -> _Source | None:
    stem = root.joinpath(*module.split("."))
    return next(
        (_read(module, path) for path in (stem / "__init__.py", stem.with_suffix(".py")) if path.is_file()), None
    )


@functools.cache
def _read(module: str, path: Path) -> _Source:
    text, is_package = path.read_bytes(), path.name == "__init__.py"
    tree = ast.parse(text) if is_package else _parse_to_last_import(text)
    imports = list(_imports(tree, module if is_package else module.rpartition(".")[0]))
    listed = [name for statement in tree.body for name in _listed(statement)] if is_package else []
    return _Source(hashlib.sha256(text).digest(), imports, listed, is_package and all(map(_is_reexport, tree.body)))


def _parse_to_last_import(text: bytes) -> ast.Module:
    """Parse no more of a file than holds all its imports. Parsing the rest too would slow every start."""
    end = text.find(b"\n\n", text.rfind(b"import") + 1)
    try:
        return ast.parse(text[:end] if end > 0 else text)
    except SyntaxError:  # the cut fell inside a statement
        return ast.parse(text)


def _imports(node: ast.AST, package: str) -> Iterator[_Import]:
    """Yield the imports at any depth under `node`. Relative ones start from `package`."""
    if isinstance(node, ast.Import):
        for alias in node.names:
            parts = alias.name.split(".")
            for length in [len(parts)] if alias.asname else range(1, len(parts) + 1):  # `import a.b` also gives a
                yield _Import(".".join(parts[:length]), _EVERYTHING, alias.asname or parts[0])
    elif isinstance(node, ast.ImportFrom):
        base = package.rsplit(".", node.level - 1)[0] if node.level else None
        module = ".".join(filter(None, [base, node.module]))
        yield from (_Import(module, alias.name, alias.asname or alias.name) for alias in node.names)
    elif not isinstance(node, ast.expr):
        for child in ast.iter_child_nodes(node):
            yield from _imports(child, package)


def _listed(statement: ast.stmt) -> list[str]:
    match statement:
        case ast.Assign([ast.Name("__all__")], ast.List(names) | ast.Tuple(names)):
            return [str(name.value) for name in names if isinstance(name, ast.Constant)]
    return []


def _is_reexport(statement: ast.stmt) -> bool:
    """Tell whether a statement is an import, a docstring or the list `__all__`."""
    match statement:
        case ast.Import() | ast.ImportFrom() | ast.Expr(ast.Constant()) | ast.Assign([ast.Name("__all__")]):
            return True
    return False
