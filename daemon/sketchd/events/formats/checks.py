"""Runs the checks of a config that need a format's own code. None of them uses the network."""

from sketchd.config.model.format_catalog import FORMATS
from sketchd.config.model.settings import Settings
from sketchd.config.model.stream import Stream
from sketchd.config.problems import Problems, YamlPath, quoted
from sketchd.events.formats.base import FormatHandler, handler_of


def check_formats(settings: Settings, problems: Problems) -> None:
    """Check that each stream's format is installed and can use its options. Every command does this."""
    for index, stream in enumerate(settings.streams):
        path = ("streams", index)
        for handler in _handlers_of(stream):
            _check(handler, stream, settings, path, problems, at=(*path, "format"))
        _check_keys(stream, settings, (*path, "key_format"), problems)


def _check(
    handler: FormatHandler, stream: Stream, settings: Settings, path: YamlPath, problems: Problems, *, at: YamlPath
) -> None:
    try:
        handler.check(stream, settings, path, problems)
    except ImportError as error:
        if (extra := handler.row.extra) is None:
            raise
        message = f"{handler.name} needs the package {quoted(error.name)}, which comes with an extra."
        problems.error(at, f"{message} Install it: pip install 'sketchd[{extra}]'.")


def check_can_decode(settings: Settings, problems: Problems) -> None:
    """Check that each stream can decode a topic, which unlike a file brings no header or schema of its own."""
    for index, stream in enumerate(settings.streams):
        path = ("streams", index)
        if not any(problems.has_error_in((*path, option)) for option in ("format", "columns", "schema")):
            for handler in _handlers_of(stream):
                handler.check_for_topics(stream, settings, path, problems)


def _handlers_of(stream: Stream) -> list[FormatHandler]:
    return [handler_of(name) for name in dict.fromkeys([stream.codec, stream.format])]


def _check_keys(stream: Stream, settings: Settings, path: YamlPath, problems: Problems) -> None:
    if stream.key_format in FORMATS and FORMATS[stream.key_format].has_schemas:
        if not settings.schema_registry:
            problems.error(path, f'keys in {stream.key_format} need schema_registry: {{url: URL}} beside "streams".')
        _check(handler_of(stream.key_format), stream.of_keys, settings, path, problems, at=path)
