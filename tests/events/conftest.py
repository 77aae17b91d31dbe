"""A stand-in for a schema registry, and a Protobuf schema, for the tests of the formats that have schemas."""

from types import SimpleNamespace

import pytest

from tests.support.formats import PLACE, PROTO, proto_class
from tests.support.registries import StandIn


@pytest.fixture
def stand_in():
    with StandIn() as server:
        yield server


@pytest.fixture
def registry(stand_in):
    return {"url": stand_in.url}


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    path = tmp_path_factory.mktemp("proto") / "shop.proto"
    path.with_name("place.proto").write_text(PLACE)
    return SimpleNamespace(path=path, Event=proto_class(path, PROTO))
