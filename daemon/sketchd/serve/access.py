"""Loads the HTTP server's TLS certificate and credentials from files, and checks requests against them."""

import base64
import hmac
import json
import ssl
from dataclasses import dataclass, field
from pathlib import Path

from sketchd.config.model.settings import Server, Tls

OPEN_PATHS = ("/-/healthy", "/-/ready")
_MAX_SECRET_BYTES = 8192
_MAX_FILE_BYTES = 8 * _MAX_SECRET_BYTES  # more than such a secret takes in any encoding


class AccessError(Exception):
    """A certificate, key or credential cannot be used. The text never shows what is in it."""


@dataclass(frozen=True, slots=True)
class Access:
    tls: ssl.SSLContext | None = None
    credentials: dict[str, bytes] = field(default_factory=dict, repr=False)
    """This maps each scheme to what must follow it in the Authorization header. If it is empty, all are let in."""

    @classmethod
    def of(cls, server: Server) -> "Access":
        auth, credentials = server.auth, {}
        if auth and auth.username and auth.password_file:
            credentials["Basic"] = base64.b64encode(f"{auth.username}:".encode() + _secret(auth.password_file))
        if auth and auth.bearer_token_file:
            credentials["Bearer"] = _secret(auth.bearer_token_file)
        return cls(_context(server.tls) if server.tls else None, credentials)

    def allows(self, path: str, authorization: str) -> bool:
        if not self.credentials or path in OPEN_PATHS:
            return True
        scheme, _, given = authorization.partition(" ")
        expected = self.credentials.get(scheme.capitalize())
        return expected is not None and hmac.compare_digest(given.strip().encode("latin-1", "replace"), expected)

    @property
    def challenge(self) -> str:
        return f'{next(iter(self.credentials))} realm="sketchd"'


def _secret(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(_MAX_FILE_BYTES)
        secret = content.decode(json.detect_encoding(content), "surrogateescape").encode(errors="surrogateescape")
    except OSError as error:
        raise AccessError(f"cannot read {path}: {error.strerror}.") from None
    except UnicodeError:
        raise AccessError(f"{path} is not valid text. Save it as UTF-8.") from None
    secret = secret.strip()
    if not 0 < len(secret) <= _MAX_SECRET_BYTES or b"\n" in secret:
        raise AccessError(f"{path} must hold one line of 1 to {_MAX_SECRET_BYTES:,} bytes.")
    return secret


def _context(tls: Tls) -> ssl.SSLContext:
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(tls.cert_file, tls.key_file, password="")  # never a prompt
    except OSError as error:
        reason = (
            "they must be PEM, match, and have no passphrase" if isinstance(error, ssl.SSLError) else error.strerror
        )
        raise AccessError(f"cannot use {tls.cert_file} and {tls.key_file}: {reason}.") from None
    return context
