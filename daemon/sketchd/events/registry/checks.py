"""What `sketchd check` can know of a stream's schemas, offline."""

from sketchd.config.model import Settings, Stream
from sketchd.config.problems import Problems, YamlPath, quoted
from sketchd.events.formats.transcoder import codec_of
from sketchd.events.registry.client import new_client
from sketchd.events.registry.framing import SchemaError


def check_schemas(settings: Settings, problems: Problems) -> None:
    """For every command."""
    for index, stream in enumerate(settings.streams):
        if stream.codec in ("avro", "protobuf"):
            path = ("streams", index)
            try:
                _check_stream(stream, settings, path, problems)
            except ImportError as error:
                message = f"{stream.codec} needs the package {quoted(error.name)}, which comes with an extra."
                problems.error((*path, "format"), f"{message} Install it: pip install 'sketchd[{stream.codec}]'.")


def check_can_decode(settings: Settings, problems: Problems) -> None:
    """For the commands that read topics. A file may bring its own header or schema."""
    for index, stream in enumerate(settings.streams):
        path = ("streams", index)
        if any(problems.has_error_in((*path, option)) for option in ("format", "columns", "schema")):
            continue
        if stream.codec == "csv" and not stream.columns:
            problems.error((*path, "format"), 'CSV on a topic has no header. Name its "columns", in order.')
        elif stream.uses_registry and not settings.schema_registry:
            message = f'{stream.codec} needs a "schema" file, or schema_registry: {{url: URL}} beside "streams".'
            problems.error((*path, "format"), message)


def _check_stream(stream: Stream, settings: Settings, path: YamlPath, problems: Problems) -> None:
    codec = codec_of(stream)
    try:
        if stream.schema_path:
            codec.from_file(stream)
    except (SchemaError, OSError) as error:
        reason = str(getattr(error, "strerror", None) or error)
        ending = "" if reason.endswith("?") else "."
        problems.error((*path, "schema"), f"cannot use {quoted(stream.schema_path)}: {reason}{ending}")
    if stream.message and not stream.schema_path:
        problems.error((*path, "message"), '"message" needs a "schema" file. With a registry, records name their own.')
    if stream.uses_registry and settings.schema_registry:
        _check_registry(settings, problems)


def _check_registry(settings: Settings, problems: Problems) -> None:
    """Never quotes the URL, which may hold a password."""
    urls = settings.schema_registry.get("url", "").split(",")
    if not all(url.strip().startswith(("http://", "https://")) for url in urls):
        problems.error(
            ("schema_registry", "url"), 'the schema registry needs a "url" that starts with http:// or https://.'
        )
        return
    try:
        new_client(settings.schema_registry)
    except (ValueError, TypeError, OSError) as error:
        problems.error(("schema_registry",), f"the schema registry's client refuses its properties: {error}.")
