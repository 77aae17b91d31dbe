"""Defines the error with which a request is refused."""

from http import HTTPStatus


class HttpError(Exception):
    """A request cannot be answered. The message, the status and the details are sent to the client."""

    def __init__(self, message: str, status: HTTPStatus = HTTPStatus.BAD_REQUEST, **details: int) -> None:
        super().__init__(message)
        self.status = status
        self.details = details

    @classmethod
    def starting(cls) -> "HttpError":
        return cls("sketchd is starting. Try again shortly.", HTTPStatus.SERVICE_UNAVAILABLE)

    @classmethod
    def busy(cls) -> "HttpError":
        return cls("sketchd is busy, and ingestion comes first. Try again shortly.", HTTPStatus.SERVICE_UNAVAILABLE)
