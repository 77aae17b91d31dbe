"""String columns survive being packed into one."""

from sketchd.columnar.strings import StringArray, pack, unpack


def test_packed_columns_come_apart_as_they_were():
    columns = [["", "a", "x" * 70_000], ["\0\0\0\0", "", "é"]]
    assert [part.to_strings() for part in unpack(pack(list(map(StringArray.of, columns)), 3), 2)] == columns
