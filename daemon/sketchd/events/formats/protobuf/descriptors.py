"""Loads Protobuf descriptors from a descriptor set, from a registry's serialized form, or from .proto text."""

import base64
import importlib
import re
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Iterable
from pathlib import Path

from google.protobuf import descriptor_pb2, descriptor_pool
from google.protobuf.descriptor import FileDescriptor
from google.protobuf.message import DecodeError

from sketchd.events.registry.framing import SchemaError, SchemaText

_ROOT = "sketchd-root.proto"
_PATH = re.compile(r"\w[\w.-]*(?:/\w[\w.-]*)*")
_COMPILE_TIMEOUT_S = 60
_BUILT_IN = {"google/": "google.", "confluent/": "confluent_kafka.schema_registry.confluent."}


def file_descriptors(path: Path) -> list[FileDescriptor]:
    """Load the descriptors of a .proto file or a descriptor set. The file that was asked for comes last."""
    content = _compile(path.parent, path.name) if path.suffix == ".proto" else path.read_bytes()
    try:
        files = descriptor_pb2.FileDescriptorSet.FromString(content).file
    except DecodeError:
        raise SchemaError("it is neither a .proto file nor the output of protoc --descriptor_set_out") from None
    return _link(files)


def registry_descriptor(schema: SchemaText) -> FileDescriptor:
    """Load the descriptor of a registry's schema. Confluent's sends descriptors when asked to; others send text."""
    texts = {**schema.references, _ROOT: schema.text}
    try:
        files = [
            descriptor_pb2.FileDescriptorProto.FromString(base64.b64decode(t, validate=True)) for t in texts.values()
        ]
    except (ValueError, DecodeError):
        return _link(descriptor_pb2.FileDescriptorSet.FromString(_compile_texts(texts)).file)[-1]
    for file, name in zip(files, texts, strict=True):
        file.name = name
    return _link(files)[-1]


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
            try:
                return descriptor_pb2.FileDescriptorProto.FromString(
                    importlib.import_module(module).DESCRIPTOR.serialized_pb
                )
            except ImportError:
                break
    raise SchemaError(f"it imports {name}, which it does not hold. Give protoc --include_imports")


def _compile_texts(texts: dict[str, str]) -> bytes:
    with tempfile.TemporaryDirectory(prefix="sketchd-") as folder:
        for name, text in texts.items():
            if not _PATH.fullmatch(name):
                raise SchemaError(f"it imports {name!r}, which is no relative path")
            Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
            Path(folder, name).write_bytes(text.encode(errors="replace"))
        return _compile(Path(folder), _ROOT)


def _compile(folder: Path, name: str) -> bytes:
    """Compile a .proto file. Imports are looked for beside it, in the working directory, and among Google's own."""
    (folder / name).stat()
    with tempfile.TemporaryDirectory(prefix="sketchd-") as scratch:
        output = Path(scratch, "descriptors")
        includes = [f"-I{path}" for path in (folder.resolve(), Path.cwd(), sysconfig.get_path("purelib"))]
        options = [*includes, "--include_imports", f"--descriptor_set_out={output}", str(folder.resolve() / name)]
        command = [sys.executable, "-m", "grpc_tools.protoc", *options]
        done = subprocess.run(command, capture_output=True, text=True, timeout=_COMPILE_TIMEOUT_S, cwd=scratch)
        if done.returncode < 0:
            raise OSError(f"protoc was ended by signal {-done.returncode}")
        if done.returncode:
            raise SchemaError(f"protoc says: {' '.join(done.stderr.split())[:300].rstrip('.')}")
        return output.read_bytes()
