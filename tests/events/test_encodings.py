"""Text gives the same events with a byte-order mark as without, and in each encoding that is detected."""

import codecs
import json

import pytest

from sketchd.events.files.lines import FileError
from sketchd.events.formats.base import FormatMatch, handler_of
from tests.support.formats import Reading

REQUEST = {"resourceLogs": [{"scopeLogs": [{"logRecords": [{"body": {"stringValue": "é"}}]}]}]}
SAMPLES = {
    "json": ({}, '{"body": "é"}\n'),
    "csv": ({"columns": ["body", "n"]}, "body,n\né,1\n"),
    "logfmt": ({}, "body=é n=1\n"),
    "text": ({"pattern": r"^(?P<body>\S+)"}, "é 1\n"),
    "otlp": ({"signal": "logs"}, json.dumps(REQUEST, ensure_ascii=False) + "\n"),
}
MARKED = ["utf-8-sig", "utf-16", "utf-32"]


def reading_of(form, **options):
    return Reading("body", format=form, **SAMPLES[form][0], **options)


@pytest.mark.parametrize("form", SAMPLES)
@pytest.mark.parametrize("encoding", [*MARKED, "utf-16-le", "utf-16-be", "utf-32-le"])
def test_files(form, encoding):
    reading = reading_of(form)
    assert (reading.of_file(SAMPLES[form][1].encode(encoding)), reading.rejected) == (["é"], {})


@pytest.mark.parametrize("form", SAMPLES)
def test_files_with_marks_that_were_joined(form):
    reading = reading_of(form)
    assert (reading.of_file(3 * SAMPLES[form][1].encode("utf-8-sig")), reading.rejected) == (3 * ["é"], {})


@pytest.mark.parametrize("form", SAMPLES)
def test_records_with_marks_between_plain_ones(form):
    encodings = ["utf-8", *(["utf-8-sig"] if form == "otlp" else MARKED), "utf-8"]
    reading = reading_of(form)
    found = reading.of(*(SAMPLES[form][1].encode(encoding) for encoding in encodings))
    assert (found, reading.rejected) == (len(encodings) * ["é"], {})


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize(
    ("named", "actual"),
    [("utf-8", "utf-8"), ("utf-8", "utf-16-le"), ("utf-16", "utf-16-be"), ("utf-32-be", "utf-32-be")],
)
def test_a_file_in_a_named_encoding_of_unicode_may_have_a_mark(named, actual, mark):
    content = (mark + SAMPLES["json"][1]).encode(actual)
    assert reading_of("json", encoding=named).of_file(content) == ["é"]


@pytest.mark.parametrize("encoding", MARKED)
def test_a_file_whose_mark_contradicts_the_stream_is_refused(encoding):
    with pytest.raises(FileError, match=f'it is in {encoding}, but the stream\'s "encoding" is cp1252'):
        reading_of("csv", encoding="cp1252").of_file(SAMPLES["csv"][1].encode(encoding))


def test_a_file_of_records_with_a_registrys_prefix_is_not_utf_32():
    assert Reading("a").of_file(b'\0\0\0\0\7{"a": 1}\n\0\0\0\0\7{"a": 2}\n') == ["1", "2"]


def test_a_mark_does_not_keep_connects_decimals_from_being_decoded():
    price = {"field": "price", "name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "2"}}
    record = {"schema": {"type": "struct", "fields": [price]}, "payload": {"price": "BNI="}}
    assert Reading("price").of(codecs.BOM_UTF8 + json.dumps(record).encode()) == ["12.34"]


@pytest.mark.parametrize("form", ["json", "logfmt", "otlp"])
@pytest.mark.parametrize("encoding", MARKED)
def test_the_format_of_a_file_is_recognised(form, encoding):
    assert handler_of(form).match_file(SAMPLES[form][1].encode(encoding)) >= FormatMatch.LIKELY
