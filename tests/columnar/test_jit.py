"""The kernel cache never serves stale or damaged code, and bounds checks can be switched on."""

import fcntl
import importlib
import os
import shutil
import subprocess
import sys
import uuid
from pathlib import Path

import llvmlite
import numba
import numpy as np
import pytest

import sketchd
from sketchd.columnar import jit, kernel_cache
from sketchd.columnar.source_digest import source_digest

PROBE = """
import numpy as np
from sketchd.columnar import format_int
format_int.integer_texts(np.arange(3))
print(sum(format_int._write.stats.cache_hits.values()))
"""


def test_a_kernel_is_cached_until_a_file_that_it_imports_changes(tmp_path):
    shutil.copytree(Path(sketchd.__file__).parent, tmp_path / "sketchd")

    def was_cached(folder="cache"):
        environment = os.environ | {"PYTHONPATH": str(tmp_path), "SKETCHD_CACHE_DIR": str(tmp_path / folder)}
        ended = subprocess.run(
            [sys.executable, "-c", PROBE], env=environment, capture_output=True, text=True, check=True
        )
        return ended.stdout == "1\n", ended.stderr

    assert [was_cached(), was_cached()] == [(False, ""), (True, "")]
    with (tmp_path / "sketchd" / "columnar" / "intrinsics.py").open("a") as imported:
        imported.write("# changed\n")
    assert was_cached() == (False, "")
    assert "set SKETCHD_CACHE_DIR to a writable folder" in was_cached("sketchd/py.typed/cache")[1]


def write_package(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


PACKAGE = {
    "pkg/__init__.py": "from pkg.other import OTHER\n",
    "pkg/other.py": "OTHER = 1\n",
    "pkg/own/__init__.py": "from pkg.other import OTHER\n",
    "pkg/own/sibling.py": "from . import kernels\nfrom ..lib.leaf import X\n",
    "pkg/lib/__init__.py": '"""Text."""\nfrom .leaf import X as Y\nfrom pkg.other import OTHER\n__all__ = ["Y"]\n',
    "pkg/lib/leaf.py": "X = 1\n",
    "pkg/computed/__init__.py": "from pkg.lib.leaf import X\nZ = X + 1\n",
    "pkg/starred/__init__.py": "from pkg.lib.leaf import *\n",
    "pkg/listed/__init__.py": '__all__ = ["inner"]\n',
    "pkg/listed/inner.py": "from pkg.lib.leaf import X\n",
}


def depends_on(tmp_path, source, changed):
    """Whether the digest of a module with this source differs between two copies that differ in one file."""
    files, digests = PACKAGE | {"pkg/own/kernels.py": source + "\n\nREST = 1\n"}, set()
    for copy, addition in (("before", ""), ("after", "# changed\n")):
        write_package(tmp_path / copy, files | {changed: files[changed] + addition})
        digests.add(source_digest("pkg.own.kernels", tmp_path / copy / "pkg/own/kernels.py"))
    return len(digests) == 2


@pytest.mark.parametrize(
    "source",
    [
        "import pkg.lib.leaf",
        "import os, pkg.lib.leaf as leaf",
        "from pkg.lib.leaf import X",
        "from pkg.lib import leaf",
        "from pkg import lib",
        "from pkg.lib import Y",
        "from pkg.lib import *",
        "from pkg.computed import Z",
        "from pkg.starred import X",
        "from pkg.listed import *",
        "from ..lib import leaf",
        "from ..lib.leaf import X",
        "from . import sibling",  # which imports this module in turn
        "from pkg.lib import (\n    OTHER,\n\n    leaf,\n)",
        "from pkg.lib \\\n    import leaf",
        "try:\n    from pkg.lib import leaf\n\nexcept ImportError:\n    pass",
        "A = 1\n\n\ndef late():\n    from pkg.lib import leaf",
    ],
)
def test_every_form_of_import_is_followed(tmp_path, source):
    assert depends_on(tmp_path, source, "pkg/lib/leaf.py")


@pytest.mark.parametrize(
    ("source", "changed"),
    [
        ("", "pkg/own/kernels.py"),
        ("from pkg.lib import Y", "pkg/lib/__init__.py"),
        ("import pkg.lib", "pkg/__init__.py"),
    ],
)
def test_the_module_and_the_packages_that_give_it_names_count(tmp_path, source, changed):
    assert depends_on(tmp_path, source, changed)


@pytest.mark.parametrize(
    "source",
    [
        "import numpy",
        "from pkg.lib.leaf import X",
        "from pkg.lib import leaf, Y",
        "import pkg.lib.leaf as leaf",
        "from . import sibling",
        '"""\nfrom pkg.other import OTHER\n"""',
    ],
)
def test_what_packages_reexport_besides_is_not_followed(tmp_path, source):
    assert not depends_on(tmp_path, source, "pkg/other.py")


TINY = """
from sketchd.columnar.intrinsics import load_word
from sketchd.columnar.jit import inline, kernel

def double(x):
    return 2 * x

def adder(n):
    return lambda x: x + n

@inline
def element(values, at):
    return values[at]

@kernel
def direct(values, at):
    return values[at]

@kernel
def inlined(values, at):
    return element(values, at)

@kernel
def word(values, at):
    return load_word(values, at - 7)
"""


@pytest.fixture
def tiny(tmp_path, monkeypatch):
    """A module of tiny functions, with an empty cache of its own."""
    name = f"tiny_{uuid.uuid4().hex}"
    write_package(tmp_path, {f"{name}.py": TINY})
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("SKETCHD_CACHE_DIR", str(tmp_path / "cache"))
    yield importlib.import_module(name)
    del sys.modules[name]


def is_loaded(tiny, decorator=jit.kernel, value=21):
    """Whether a new dispatcher, as after a restart, finds its code in the cache. It must be right either way."""
    double = decorator(tiny.double)
    assert double(value) == 2 * value
    return bool(double.stats.cache_hits)


def start(tiny, script, **variables):
    paths = os.pathsep.join(str(folder) for folder in (Path(tiny.__file__).parent, Path(sketchd.__file__).parents[1]))
    command = [sys.executable, "-c", f"import {tiny.__name__} as tiny\n{script}"]
    environment = os.environ | {"PYTHONPATH": paths} | variables
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    return subprocess.Popen(command, env=environment, text=True, **pipes)


@pytest.mark.parametrize(
    "flag",
    [
        "BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "ENABLE_AVX", "CPU_NAME", "CPU_FEATURES",
        "DISABLE_INTEL_SVML", "DEBUGINFO_DEFAULT", "EXTEND_VARIABLE_LIFETIMES", "DEBUG_JIT", "LLVM_REFPRUNE_PASS",
    ],
)  # fmt: skip
def test_code_is_not_loaded_under_another_flag(tiny, monkeypatch, flag):
    double = jit.kernel(tiny.double)
    double(21)
    assert double._cache.load_overload(double.signatures[0], double.targetctx)
    monkeypatch.setattr(numba.config, flag, "other")
    assert double._cache.load_overload(double.signatures[0], double.targetctx) is None


def test_numba_still_has_every_flag_of_the_key():
    assert [name for name in kernel_cache._CODE_FLAGS if not hasattr(numba.config, name)] == []


@pytest.mark.parametrize("library", [numba, llvmlite, np], ids=lambda library: library.__name__)
def test_code_is_not_loaded_under_another_version_of_a_library(tiny, monkeypatch, library):
    assert [is_loaded(tiny), is_loaded(tiny)] == [False, True]
    monkeypatch.setattr(library, "__version__", library.__version__ + ".post1")
    assert not is_loaded(tiny)


def test_options_argument_types_and_captured_values_each_have_their_own_code(tiny):
    for loaded in (False, True):
        assert [is_loaded(tiny), is_loaded(tiny, jit.inline), is_loaded(tiny, value=0.25)] == [loaded] * 3
    assert [jit.kernel(tiny.adder(n))(1) for n in (1, 2)] == [2, 3]


def flip_a_bit(content, at):
    return content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]


DAMAGE = {
    "empty": lambda content: b"",
    "cut in the checksum": lambda content: content[:10],
    "cut in half": lambda content: content[: len(content) // 2],
    "zeros": lambda content: bytes(len(content)),
    "garbage": lambda content: np.random.default_rng(0).bytes(len(content)),
    "a bit of the checksum": lambda content: flip_a_bit(content, 0),
    "a bit of the machine code": lambda content: flip_a_bit(content, max(content.find(b"\x7fELF"), 500) + 80),
    "the last bit": lambda content: flip_a_bit(content, len(content) - 1),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_compiled_anew_and_replaced(tiny, tmp_path, caplog, damage):
    is_loaded(tiny)
    [file] = (path for path in (tmp_path / "cache").rglob("*") if path.is_file())
    file.write_bytes(DAMAGE[damage](file.read_bytes()))
    assert [is_loaded(tiny), is_loaded(tiny)] == [False, True]
    assert caplog.text.count("are damaged") == 1


def test_an_intact_file_under_another_name_is_not_loaded(tiny, tmp_path):
    is_loaded(tiny), is_loaded(tiny, jit.inline)
    first, second = (tmp_path / "cache").rglob("*.kernel")
    shutil.copy(first, second)
    assert sorted([is_loaded(tiny), is_loaded(tiny, jit.inline)]) == [False, True]


def test_only_the_newest_versions_of_a_module_are_kept(tiny, tmp_path):
    folder = tmp_path / "cache" / tiny.__name__
    for age in range(20):
        (folder / f"old-{age}").mkdir(parents=True)
        os.utime(folder / f"old-{age}", (1000 - age, 1000 - age))
    assert [is_loaded(tiny), is_loaded(tiny)] == [False, True]
    assert {path.name for path in folder.glob("old-*")} == {f"old-{age}" for age in range(15)}


RACE = """
import numpy as np
double = tiny.kernel(tiny.double)
print("ready", flush=True)
for kind in input().split():
    assert double(np.dtype(kind).type(21)) == 42
print(sum(double.stats.cache_hits.values()))
"""


def test_processes_that_start_at_once_fill_one_cache_together(tiny, tmp_path):
    kinds = ["int8", "int32", "int64", "float32", "float64"]
    racers = [start(tiny, RACE), start(tiny, RACE)]
    assert [racer.stdout.readline() for racer in racers] == ["ready\n"] * 2
    for racer, order in zip(racers, (kinds, kinds[:1] + kinds[:0:-1]), strict=True):
        print(*order, file=racer.stdin, flush=True)
    assert [(racer.communicate(timeout=300)[1], racer.returncode) for racer in racers] == [("", 0)] * 2
    assert [path.suffix for path in (tmp_path / "cache").glob("*/*/*")] == [".kernel"] * len(kinds)
    assert start(tiny, RACE).communicate(" ".join(kinds), timeout=300) == (f"ready\n{len(kinds)}\n", "")


def test_of_two_processes_that_need_a_kernel_at_once_only_one_compiles_it(tiny):
    racers = [start(tiny, RACE), start(tiny, RACE)]
    assert [racer.stdout.readline() for racer in racers] == ["ready\n"] * 2
    for racer in racers:
        print("int64", file=racer.stdin, flush=True)
    assert sorted(racer.communicate(timeout=300) for racer in racers) == [("0\n", ""), ("1\n", "")]


def test_a_process_that_never_ends_its_turn_holds_others_up_only_for_a_while(tiny, monkeypatch):
    monkeypatch.setattr(kernel_cache, "_LONGEST_WAIT_S", 0.1)
    folder = Path(tiny.direct._cache.cache_path)
    folder.mkdir(parents=True)
    descriptor = os.open(folder, os.O_RDONLY)
    fcntl.flock(descriptor, fcntl.LOCK_EX)
    assert [is_loaded(tiny), is_loaded(tiny)] == [False, True]
    os.close(descriptor)


OUT_OF_RANGE = """
import numpy as np
values = np.zeros(32, np.uint8)[:16]  # what lies beyond it is safe to read
for function in (tiny.direct, tiny.inlined, tiny.word):
    function(values, 15)
    try:
        function(values, 16)
        print("unchecked")
    except IndexError:
        print("checked")
"""


def test_bounds_checks_fire_even_where_the_cache_holds_unchecked_code(tiny):
    for setting, outcome in (("0", "unchecked"), ("1", "checked"), ("1", "checked"), ("0", "unchecked")):
        assert start(tiny, OUT_OF_RANGE, NUMBA_BOUNDSCHECK=setting).communicate(timeout=300) == (f"{outcome}\n" * 3, "")
