"""Traces as people save them."""

import pytest

from codedcache.errors import UsageError
from codedcache.replay.trace import Trace
from codedcache_cli.tables import read_trace

TEXT = "seconds,user,file,bytes\n0,2,café.mp4,2500000\n1.25,1,b.bin,1234\n3,2,b.bin,1234\n"
READS = ((0, 2, "café.mp4"), (1.25, 1, "b.bin"), (3, 2, "b.bin"))
SIZES = {"café.mp4": 2_500_000, "b.bin": 1234}


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", known=None):
        (tmp_path / "trace.csv").write_bytes(text.encode(encoding))
        return read_trace(tmp_path / "trace.csv", known)

    return read


@pytest.mark.parametrize(
    "text",
    [
        TEXT,
        TEXT.partition("\n")[2],
        "Reads on Monday\r\n\r\n" + TEXT.replace("\n", "\r\n"),
        TEXT.replace(",", ";").replace("1.25", "1,25").replace("2500000", "2.500.000"),
        TEXT.replace(",", "\t").replace("1234", "1,234").replace("2500000", "2.5E+06"),
        TEXT.replace("2500000", "2.5 MB").replace("1234\n3", "\n3"),
        "Size,Client,Note,File name,Time (s)\n"
        "1234,2,,b.bin,1700000003\n2500000,2,x,café.mp4,1700000000\n1234,1,,b.bin,1700000001.25\n",
    ],
)
def test_every_form_reads_alike(read, text):
    assert read(text) == Trace(READS, SIZES)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_every_encoding_reads_alike(read, encoding):
    assert read(TEXT, encoding, SIZES) == Trace(READS, SIZES)


@pytest.mark.parametrize("header", ["", "seconds,user,file\n"])
def test_bytes_are_optional(read, header):
    assert read(header + "0,1,a\n") == Trace(((0, 1, "a"),), {})


@pytest.mark.parametrize(
    ("users", "numbers"),
    [("7 3 7", [7, 3, 7]), ("bo Al BO", [1, 2, 1]), ("1 0 1", [1, 2, 1]), ("5 al 1", [1, 2, 3])],
)
def test_users_keep_their_numbers_only_if_all_have_one(read, users, numbers):
    trace = read("".join(f"{at},{user},a\n" for at, user in enumerate(users.split())))
    assert [read.user for read in trace.reads] == numbers


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("0,1,a\nsoon,1,a\n", "line 2: 'soon' is not a number of seconds"),
        ("0,1,a\n-1,1,a\n", "line 2: '-1' is not a number of seconds"),
        ("0,1,a\n1,,a\n", "line 2: a cell is missing"),
        ("0,1,a,big\n", "line 1: 'big' is not a size"),
        ("0,1,a,2.5\n", "line 1: '2.5' is not a whole number of bytes"),
        ("0,1,a,3 parsecs\n", "line 1: the size '3 parsecs' has no unit"),
        ("0,1,a,1e30\n", "line 1: '1e30' is more than"),
        ("0,1,a,5\n1,2,a,6\n", "line 2: 'a' has 6 bytes here and 5 above"),
        ("0;1;a\n1.500;1;a\n", "line 2: the mark in '1.500' could stand for thousands"),
        ("0,1,a,5,6\n", "line 1: there are 5 cells where 4 are expected"),
        ("seconds,user,file\n", "line 1: the table is empty"),
    ],
)
def test_a_fault_names_its_line(read, text, words):
    with pytest.raises(UsageError, match=words):
        read(text)
