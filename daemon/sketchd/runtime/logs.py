"""Sets up the log, librdkafka's included. Each message is one line of text or JSON, and none has a secret."""

import json
import logging
import re
from datetime import UTC, datetime

from sketchd.config.model.settings import Settings

FORMATS = ("text", "json")
LEVELS = ("debug", "info", "warning", "error")

_SECRET_NAME = re.compile(
    r"password|secret|passphrase|key\.pem|jaas|oauthbearer\.(config|extensions)|user\.info|token$"
)
_SHORTEST_SECRET = 4  # hiding every "a" would only tell that it is one

_secrets: set[str] = set()


def start_logging(level: str = "info", form: str = "text") -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(as_json=form == "json"))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.captureWarnings(True)
    for name in ("sketchd", "librdkafka"):
        logging.getLogger(name).setLevel(level.upper())


def hide_secrets(settings: Settings) -> None:
    """Keep these secrets out of the log. librdkafka's debugging and its error texts might show them."""
    properties = [*settings.kafka.items(), *settings.schema_registry.items()]
    _secrets.update(value for name, value in properties if is_secret(name) and len(value) >= _SHORTEST_SECRET)


def is_secret(property_name: str) -> bool:
    return _SECRET_NAME.search(property_name) is not None


def without_secrets(text: str) -> str:
    for secret in sorted(_secrets, key=len, reverse=True):
        text = text.replace(secret, "[secret]")
    return text


def printable(text: str) -> str:
    """Spell out control characters, so that no value can forge a line or steer a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


class _Formatter(logging.Formatter):
    def __init__(self, *, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
        message = without_secrets(record.getMessage())
        trace = without_secrets(self.formatException(record.exc_info)) if record.exc_info else None
        if self._as_json:
            entry = {"time": time, "level": record.levelname.lower(), "logger": record.name, "message": message}
            return json.dumps(entry | ({"traceback": trace} if trace else {}))
        source = "" if record.name.startswith("sketchd") else f"{record.name}: "
        return f"{time} {record.levelname:<7} {source}{printable(message)}" + (f"\n{trace}" if trace else "")
