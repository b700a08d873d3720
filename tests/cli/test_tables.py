"""`send --csv`, on files as spreadsheets save them."""

import csv
import io
from functools import partial

import pytest
from hypothesis import given
from hypothesis import strategies as st

from busserver.core.errors import Invalid
from busserver.inputs.tables import Layout, Table
from tests.rig import eventually
from tests.rig.hmb import payloads

from . import failure, output, run, spawn


def read(raw, size=4096, warnings=None, **layout):
    raw = raw.encode() if isinstance(raw, str) else raw
    chunks = (raw[at : at + size] for at in range(0, len(raw), size))
    warn = ([] if warnings is None else warnings).append
    return list(Table(partial(next, chunks, b""), lambda: True, Layout(**layout), warn))


rows = st.fixed_dictionaries(
    {
        "Ort": st.sampled_from(["Zürich", "A, B; C", 'say "x"', "two\nlines", None]),
        "code": st.sampled_from(["08001", "10115"]),
        "mag": st.sampled_from([5.1, -0.25, 1234.5, 3, None]),
        "n": st.integers(-5, 5000),
    }
)


@given(
    st.lists(rows, max_size=4),
    st.sampled_from(",;\t|"),
    st.sampled_from(".,"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from([[], [["Quakes, March"]], [["Report", "", "", ""], [], ["Made", "2026-01-31"]]]),
    st.sampled_from([[], [[]], [["", "", "", ""]]]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.integers(1, 50),
)
def test_a_table_gives_the_same_rows_however_it_is_saved(
    more, separator, mark, encoding, end, title, blank, quoting, size
):
    wanted = [{"Ort": "Köln", "code": "01067", "mag": 4.5, "n": 1}, *more]
    writer = csv.writer(text := io.StringIO(), delimiter=separator, quoting=quoting, lineterminator="\n")
    writer.writerows([*title, list(wanted[0]), *blank])
    for row in wanted:
        mag = None if row["mag"] is None else str(row["mag"]).replace(".", mark)
        writer.writerows([[row["Ort"], row["code"], mag, row["n"]], *blank])
    assert read(text.getvalue().replace("\n", end).encode(encoding), size) == wanted


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("mag\n5,1\n4,25\n", [{"mag": 5.1}, {"mag": 4.25}]),
        ("sep=;\na,b;c\n1,5;x", [{"a,b": 1.5, "c": "x"}]),
        ("a;b\n1.234,5;1.234\n", [{"a": 1234.5, "b": 1234}]),
        ('a,b\n"1,234.5",1.234\n', [{"a": 1234.5, "b": 1.234}]),
        ("a;b\n1,234;1\u00a0234\n", [{"a": 1.234, "b": 1234}]),
        ("a, b, c\n1234e56, 1.5E-3, TRUE", [{"a": "1234e56", "b": 0.0015, "c": True}]),
        ("a,b,c\n+4930123,10.100.100.100," + "9" * 20, [{"a": "+4930123", "b": "10.100.100.100", "c": "9" * 20}]),
        ("a,2020,2021\nCL,1,2\nJP,3\n", [{"a": "CL", "2020": 1, "2021": 2}, {"a": "JP", "2020": 3, "2021": None}]),
        (",a,b\n0,1,2,\n,a,b\n", [{"column 1": 0, "a": 1, "b": 2}]),
        ("Made:;31.01.2026\n\nname;mag\nx;1\n", [{"name": "x", "mag": 1}]),
        ("t;v\n12:00;1,5;\n13:00;2,5;\n", [{"t": "12:00", "v": 1.5}, {"t": "13:00", "v": 2.5}]),
        (",count\nann,3\nbob,2\n", [{"column 1": "ann", "count": 3}, {"column 1": "bob", "count": 2}]),
        ("Station,Dresden\nSensor,PT100\n\nt,v\n1,-03.1\n", [{"t": 1, "v": -3.1}]),
        ("a,1,2\nx,na,na\ny,1,2\n", [{"a": "x", "1": "na", "2": "na"}, {"a": "y", "1": 1, "2": 2}]),
        ("Title\n\nv\n1\n", [{"v": 1}]),
        ("a,b\n", []),
        ("\n\n", []),
    ],
    ids=range(17),
)  # fmt: skip
def test_cells_are_read_by_the_habits_of_their_table(text, wanted):
    assert read(text) == wanted


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('a,b\n"1,234",2\n', "--decimal"),
        ("a;b\n1.234;2\n", "--decimal"),
        ("1,2\n3,4\n", "must name the columns"),
        ("a,a\n1,2\n", "two columns"),
        ("a,b\n1,2\n1,2\n1,2,3\n", "3 cells"),
        ('a,b\n1,"2\n3,4\n', "quote"),
    ],
    ids=range(6),
)
def test_what_could_be_misread_is_an_error(text, cause):
    with pytest.raises(Invalid, match=cause):
        read(text)


def test_a_guess_is_said_and_a_flag_settles_the_decimal_mark():
    warnings = []
    assert read("Title\nä;b\n1.234;2".encode("cp1252"), decimal=",", warnings=warnings) == [{"ä": 1234, "b": 2}]
    assert ["cp1252" in warnings[0], "line 1 is taken for a title" in warnings[1]] == [True, True]


def test_a_reading_that_rests_on_another_column_is_said_and_flags_overrule_the_layout():
    warnings = []
    assert read("a;b\n1.1;1.200\n", warnings=warnings) == [{"a": 1.1, "b": 1.2}]
    assert warnings == ["column 'b': 1.200 is read as 1.2, by the other columns; if that is wrong, give --decimal"]
    assert read("x y\na b\n1 2\n", separator=" ", header_line=2) == [{"a": 1, "b": 2}]


def test_text_among_numbers_is_kept_and_reported_once():
    warnings = []
    assert [row["b"] for row in read("a,b\nx,1\nx,n/a\nx,2\nx,n/a", warnings=warnings)] == [1, "n/a", 2, "n/a"]
    assert warnings == ["line 3: 'n/a' is stored as text, among the numbers of 'b'"]


def test_a_row_can_name_its_topic_and_its_time(any_bus):
    table, flags = b"sta;when;mag\n1,50;01.02.26 12:00;5,1\n;;4\n", ["--topic-field", "STA", "--time-field", "when"]
    assert "line 2: when: " in (line := failure("send", any_bus.url, "Q", "--csv", *flags, input=table))
    assert "--date-order" in line
    assert "it has 'sta', 'when'" in failure("send", any_bus.url, "Q", "--csv", "--topic-field", "st", input=table)
    assert "count of days" in failure("send", any_bus.url, "Q", "--csv", "--time-field", "t", input=b"t,a\n46054.5,1")
    assert "could be a date" in failure("send", any_bus.url, "Q", "--time-field", "t", input=b'{"t": 2026013112}')
    assert run("send", any_bus.url, "Q", "--csv", *flags, "--date-order", "dmy", input=table).stderr == b""
    output("send", any_bus.url, "Q", "--topic-field", "a.id", "--time-field", "t", input=b'{"a": {"id": 7}, "t": 60}')
    assert [(each.get("topic"), each.get("starttime", "")[:16]) for each in any_bus.read()] == [
        ("1,50", "2026-02-01T12:00"),
        (None, ""),
        ("7", "1970-01-01T00:01"),
    ]


def test_rows_from_a_pipe_are_published_as_they_come(any_bus):
    with spawn("send", any_bus.url, "Q", "--csv") as sender:
        for count, text in enumerate((b"logger v1\nready\na,b\n1,2\n", b"3,4\n"), 1):
            sender.stdin.write(text)
            sender.stdin.flush()
            eventually(lambda count=count: (any_bus.info() or {}).get("count") == count)
    assert payloads(any_bus.read()) == [{"a": 1, "b": 2}, {"a": 3, "b": 4}]
