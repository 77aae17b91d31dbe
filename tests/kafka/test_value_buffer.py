from sketchd.kafka.fetch.value_buffer import ValueBuffer


def test_values_of_every_length_come_back_from_lists_of_every_length():
    values, expected = ValueBuffer(), []
    sized = [bytes([0xC4]) * length for length in (0, 1, 255, 256, 65_535, 65_536)]
    for chunk in ([], [None], sized, [b"\xdc", None, b"\xc0"] * 5, [b"a"] * 16, [], [b"b"] * 65_536, [b""]):
        values.extend(chunk)
        expected += (value or b"" for value in chunk)
    assert values.texts().to_bytes() == expected
