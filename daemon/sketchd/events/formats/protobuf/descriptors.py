"""Loads Protobuf descriptors from a descriptor set, from a registry's serialized form, or from .proto text."""

import base64
import contextlib
import importlib
import re
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path

from google.protobuf import descriptor_pb2, descriptor_pool
from google.protobuf.descriptor import FileDescriptor
from google.protobuf.message import DecodeError

from sketchd.events.registry.framing import SchemaError, SchemaText

_ROOT = "sketchd-root.proto"
_PATH = re.compile(r"\w[\w.-]*(?:/\w[\w.-]*)*")
_COMPILE_TIMEOUT_S = 60
_BUILT_IN = {"google/": "google.", "confluent/": "confluent_kafka.schema_registry.confluent."}
_CONFLUENT_FILES = tuple(
    f"confluent/{name}.proto" for name in ("meta", "type/decimal", "types/decimal", "type/variant")
)


def file_descriptors(path: Path) -> list[FileDescriptor]:
    """Load the descriptors of a .proto file or a descriptor set. The file that was asked for comes last."""
    content = _compile([path.parent, Path.cwd()], [path.name]) if path.suffix == ".proto" else path.read_bytes()
    try:
        files = descriptor_pb2.FileDescriptorSet.FromString(content).file
    except DecodeError:
        raise SchemaError("it is neither a .proto file nor the output of protoc --descriptor_set_out") from None
    return _link(files)


def registry_descriptor(schema: SchemaText) -> FileDescriptor:
    """Load the descriptor of a registry's schema. It and each of its references may be a descriptor, or text."""
    files, texts = {}, {}
    for name, text in {**schema.references, _ROOT: schema.text}.items():
        try:
            files[name] = descriptor_pb2.FileDescriptorProto.FromString(base64.b64decode(text, validate=True))
            files[name].name = name
        except (ValueError, DecodeError):
            texts[name] = text
    if texts:
        compiled = descriptor_pb2.FileDescriptorSet.FromString(_compile_texts(texts, list(files.values())))
        files |= {file.name: file for file in compiled.file}
    root = files.pop(_ROOT)
    return _link([*files.values(), root])[-1]


def _link(files: Iterable[descriptor_pb2.FileDescriptorProto]) -> list[FileDescriptor]:
    """Link the files in a descriptor pool of their own, since the versions of one schema have the same names."""
    pool, given = descriptor_pool.DescriptorPool(), {file.name: file for file in files}
    linked: dict[str, FileDescriptor | None] = {}

    def add(name: str) -> None:
        if name not in linked:
            linked[name] = None
            file = given.get(name) or _built_in(name)
            for imported in file.dependency:
                add(imported)
            linked[name] = pool.AddSerializedFile(file.SerializeToString())

    try:
        for name in given:
            add(name)
    except TypeError as error:
        raise SchemaError(str(error)) from None
    if not given:
        raise SchemaError("it describes no file")
    return [pool.FindFileByName(name) for name in given]


def _built_in(name: str) -> descriptor_pb2.FileDescriptorProto:
    """Load one of the well-known files, which a registry does not hold."""
    for folder, package in _BUILT_IN.items():
        if re.fullmatch(rf"{folder}(\w+/)*\w+\.proto", name):
            module = package + name.removeprefix(folder).removesuffix(".proto").replace("/", ".") + "_pb2"
            with contextlib.suppress(ImportError):
                content = importlib.import_module(module).DESCRIPTOR.serialized_pb
                file = descriptor_pb2.FileDescriptorProto.FromString(content)
                file.name = name
                return file
    raise SchemaError(f"it imports {name}, which it does not hold. Give protoc --include_imports")


def _importable(given: Sequence[descriptor_pb2.FileDescriptorProto]) -> bytes:
    """Return a descriptor set of these files and of Confluent's own, which no package has as text."""
    files = {file.name: file for file in given}
    for name in set(_CONFLUENT_FILES) - files.keys():
        with contextlib.suppress(SchemaError):
            files[name] = _built_in(name)
    return descriptor_pb2.FileDescriptorSet(file=files.values()).SerializeToString()


def _compile_texts(texts: dict[str, str], given: Sequence[descriptor_pb2.FileDescriptorProto]) -> bytes:
    with tempfile.TemporaryDirectory(prefix="sketchd-") as folder:
        for name, text in texts.items():
            if not _PATH.fullmatch(name):
                raise SchemaError(f"it imports {name!r}, which is no relative path")
            Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
            Path(folder, name).write_bytes(text.encode(errors="replace"))
        return _compile([Path(folder)], list(texts), given)


def _compile(
    folders: Sequence[Path], names: Sequence[str], given: Sequence[descriptor_pb2.FileDescriptorProto] = ()
) -> bytes:
    """Compile .proto files of the first folder.

    Imports are looked for in the folders, among Google's and Confluent's own files, and among the given descriptors.
    """
    sources = [folders[0].resolve() / name for name in names]
    for source in sources:
        source.stat()
    with tempfile.TemporaryDirectory(prefix="sketchd-") as scratch:
        output, importable = Path(scratch, "descriptors"), Path(scratch, "importable")
        importable.write_bytes(_importable(given))
        includes = [f"-I{path}" for path in (*map(Path.resolve, folders), sysconfig.get_path("purelib"))]
        options = [
            *includes,
            f"--descriptor_set_in={importable}",
            "--include_imports",
            f"--descriptor_set_out={output}",
        ]
        command = [sys.executable, "-m", "grpc_tools.protoc", *options, *map(str, sources)]
        done = subprocess.run(command, capture_output=True, text=True, timeout=_COMPILE_TIMEOUT_S, cwd=scratch)
        if done.returncode < 0:
            raise OSError(f"protoc was ended by signal {-done.returncode}")
        if done.returncode:
            raise SchemaError(f"protoc says: {' '.join(done.stderr.split())[:300].rstrip('.')}")
        return output.read_bytes()
