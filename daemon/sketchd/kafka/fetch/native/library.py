"""Finds the librdkafka that confluent-kafka has loaded, and declares the parts of its header that are in use."""

import ctypes
import functools
from ctypes import POINTER, c_char_p, c_int, c_int32, c_int64, c_size_t, c_ssize_t, c_void_p
from typing import Any

from confluent_kafka import cimpl, libversion

CONSUMER = 1
ERROR_BYTES = 512
EVENT_LOG, EVENT_ERROR, EVENT_STATS, EVENT_TOKEN_REFRESH = 0x4, 0x8, 0x40, 0x100


class LibraryError(Exception):
    """The library cannot be called. The text says why."""


class CMessage(ctypes.Structure):
    """This is the public part of `rd_kafka_message_t`."""

    _fields_ = (
        ("err", c_int), ("rkt", c_void_p), ("partition", c_int32), ("payload", c_void_p), ("len", c_size_t),
        ("key", c_void_p), ("key_len", c_size_t), ("offset", c_int64),
    )  # fmt: skip


class CPartition(ctypes.Structure):
    """This is the public part of `rd_kafka_topic_partition_t`."""

    _fields_ = (
        ("topic", c_char_p), ("partition", c_int32), ("offset", c_int64), ("metadata", c_void_p),
        ("metadata_size", c_size_t), ("opaque", c_void_p), ("err", c_int),
    )  # fmt: skip


_SIGNATURES: dict[str, tuple[Any, ...]] = {  # the result, and then the parameters
    "version": (c_int,),
    "error_code": (c_int, c_void_p),
    "error_string": (c_char_p, c_void_p),
    "error_destroy": (None, c_void_p),
    "conf": (c_void_p, c_void_p),
    "conf_new": (c_void_p,),
    "conf_set": (c_int, c_void_p, c_char_p, c_char_p, c_char_p, c_size_t),
    "conf_set_events": (None, c_void_p, c_int),
    "conf_destroy": (None, c_void_p),
    "new": (c_void_p, c_int, c_void_p, c_char_p, c_size_t),
    "name": (c_char_p, c_void_p),
    "consumer_close": (c_int, c_void_p),
    "destroy": (None, c_void_p),
    "set_log_queue": (c_int, c_void_p, c_void_p),
    "queue_get_main": (c_void_p, c_void_p),
    "queue_get_consumer": (c_void_p, c_void_p),
    "queue_poll": (c_void_p, c_void_p, c_int),
    "queue_destroy": (None, c_void_p),
    "event_type": (c_int, c_void_p),
    "event_log": (c_int, c_void_p, POINTER(c_char_p), POINTER(c_char_p), POINTER(c_int)),
    "event_error": (c_int, c_void_p),
    "event_error_string": (c_char_p, c_void_p),
    "event_error_is_fatal": (c_int, c_void_p),
    "event_stats": (c_char_p, c_void_p),
    "event_destroy": (None, c_void_p),
    "oauthbearer_set_token": (c_int, c_void_p, c_char_p, c_int64, c_char_p, c_void_p, c_size_t, c_char_p, c_size_t),
    "oauthbearer_set_token_failure": (c_int, c_void_p, c_char_p),
    "topic_name": (c_char_p, c_void_p),
    "topic_partition_list_new": (c_void_p, c_int),
    "topic_partition_list_add": (POINTER(CPartition), c_void_p, c_char_p, c_int32),
    "topic_partition_list_find": (POINTER(CPartition), c_void_p, c_char_p, c_int32),
    "topic_partition_list_destroy": (None, c_void_p),
    "topic_partition_set_leader_epoch": (None, POINTER(CPartition), c_int32),
    "incremental_assign": (c_void_p, c_void_p, c_void_p),
    "incremental_unassign": (c_void_p, c_void_p, c_void_p),
    "seek_partitions": (c_void_p, c_void_p, c_void_p, c_int),
    "pause_partitions": (c_int, c_void_p, c_void_p),
    "offsets_for_times": (c_int, c_void_p, c_void_p, c_int),
    "consume_batch_queue": (c_ssize_t, c_void_p, c_int, c_void_p, c_size_t),
    "message_errstr": (c_char_p, c_void_p),
    "message_timestamp": (c_int64, c_void_p, c_void_p),
    "message_leader_epoch": (c_int32, c_void_p),
    "message_headers": (c_int, c_void_p, c_void_p),
    "message_destroy": (None, c_void_p),
    "header_cnt": (c_size_t, c_void_p),
    "header_get_all": (c_int, c_void_p, c_size_t, c_void_p, c_void_p, c_void_p),
}


class Library:
    """Has each function under its name without `rd_kafka_`. A call releases the GIL."""

    def __init__(self, path: str) -> None:
        """Look the functions up in a shared object and in those that it links. Raises LibraryError."""
        self._functions = {}
        try:
            shared = ctypes.CDLL(path)
            for name, (result, *parameters) in _SIGNATURES.items():
                function = self._functions[name] = shared[f"rd_kafka_{name}"]
                function.restype, function.argtypes = result, parameters
        except (OSError, AttributeError) as error:
            raise LibraryError(f"librdkafka's functions cannot be found ({error})") from None

    def __getattr__(self, name: str) -> Any:
        try:
            return self._functions[name]
        except KeyError:
            raise AttributeError(name) from None

    def address(self, name: str) -> int:
        return ctypes.cast(self._functions[name], c_void_p).value or 0


@functools.cache
def load_library() -> Library:
    """Return the library that confluent-kafka's extension links, whatever its file is called. Raises LibraryError."""
    if ctypes.sizeof(c_void_p) != 8:
        raise LibraryError("the kernels need 64-bit addresses")
    library = Library(cimpl.__file__)
    if library.version() != libversion()[1]:
        raise LibraryError("the librdkafka that was found is not the one that confluent-kafka uses")
    return library


def text_of(value: bytes | None) -> str:
    return (value or b"").decode(errors="replace")
