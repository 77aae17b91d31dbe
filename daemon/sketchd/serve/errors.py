"""A request that gets no answer, and why."""

from http import HTTPStatus


class HttpError(Exception):
    """Its text is for the client."""

    def __init__(self, message: str, status: HTTPStatus = HTTPStatus.BAD_REQUEST, **details: int) -> None:
        super().__init__(message)
        self.status = status
        self.details = details

    @classmethod
    def busy(cls) -> "HttpError":
        return cls("sketchd is busy, and ingestion comes first. Try again shortly.", HTTPStatus.SERVICE_UNAVAILABLE)
