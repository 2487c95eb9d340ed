"""The .nnet reader, on files as they are found, and on files that are damaged."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from overtpoly import Controller, OvertPolyError
from tests.controller.models import assert_close, points, weights

SIZES = [2, 4, 3, 2]
HEADER = {
    "counts": "3,2,2,4,",
    "sizes": "2,4,3,2,",
    "flag": "0,",
    "minima": "-1.0,-2.0,",
    "maxima": "1.5,0.5,",
    "means": "0.25,-1.0,7.0,",
    "ranges": "3.0,0.5,10.0,",
}
BARE = dict.fromkeys(["minima", "maxima", "means", "ranges"], "0")
X = points(2)


def layers(sizes):
    return [(weights(after, before), weights(after)) for before, after in pairwise(sizes)]


def network(x, sizes=SIZES):
    for number, (weight, bias) in enumerate(layers(sizes)):
        x = (np.maximum(x, 0) if number else x) @ weight.T + bias
    return x


def text(shape=SIZES, **header):
    rows = [row for weight, bias in layers(shape) for row in (*weight.tolist(), *bias[:, None].tolist())]
    body = ["".join(f"{value!r}," for value in row) for row in rows]
    return "\n".join(["// A test network", *{**HEADER, **header}.values(), *body]) + "\n"


def edited(number, *replacement):
    lines = text().splitlines()
    lines[number - 1 : number] = replacement
    return "\n".join(lines)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("nnet") / "net.nnet"

    def load(contents, **options):
        path.write_bytes(contents if isinstance(contents, bytes) else contents.encode())
        return Controller.from_nnet(path, **options)

    return load


CLIPPED = np.clip(X, [-1, -2], [1.5, 0.5])
NORMALISED = network((CLIPPED - [0.25, -1]) / [3, 0.5])


@pytest.mark.parametrize(
    ("header", "expected"),
    [
        ({}, 10 * NORMALISED + 7),
        ({"means": "0.25,-1", "ranges": "3,0.5"}, NORMALISED),
        ({"means": "0.25,-1,7,8", "ranges": "3,0.5,10,20"}, [10, 20] * NORMALISED + [7, 8]),
        (BARE, network(X)),
        ({"minima": "0,0", "maxima": "0,0", "means": "0,0,0", "ranges": "0,0,0"}, network(X)),
        ({"means": "0", "ranges": "0"}, network(CLIPPED)),
        ({**BARE, "minima": "-inf,0", "maxima": "Inf,0"}, network(X * [1, 0])),
    ],
)
def test_the_header_clips_and_normalises(read, header, expected):
    assert_close(read(text(**header))(X), expected, 1e-14)


def test_normalisation_can_be_left_out_even_if_it_is_wrong(read):
    assert_close(read(text(ranges="1,0,1,1,1"), normalize=False, output_scale=2)(X), 2 * network(X), 1e-14)


@pytest.mark.parametrize(
    "contents",
    [
        text(counts="3"),
        text(counts="4,2,2,4"),
        text(counts="2,2,2,4"),
        text(sizes="2,4,3,2,2"),
        text(counts="3", sizes="2,4,3,2,2"),
        text(sizes="2,4,3"),
        text(sizes="4,3,2"),
        text(sizes="2,5,3,2"),
        text().replace("//", "/"),
        text().replace(",\n", "\n"),
        text().replace(",\n", " ,,\n\n"),
        text().replace(",\n", ", // note\n"),
        text().replace(",", "\t"),
        text().replace("\n", "\r\n"),
        text().replace("\n", "\r"),
        text().replace("test", "café").encode("latin-1"),
        *(text().encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
    ],
    ids=lambda contents: "",
)
def test_quirks_give_the_same_controller(read, contents):
    assert read(contents) == read(text())


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (edited(10, "1.0,oops"), "Line 10 holds 'oops'"),
        (edited(10, "1.0,,2.0"), "Line 10 holds ''"),
        (edited(10, "1,5;2,5"), "Line 10 holds '5;2'"),
        (edited(10, "1/2,1"), "Line 10 holds '1/2'"),
        (edited(10, "1.0,nan"), "Line 10 .*NaN"),
        (edited(14, "1e999"), "Line 14 .*infinite"),
        (edited(10, "1,2,3"), "Line 10 has 3 values"),
        (edited(14), "Line 16 has 4 values"),
        (edited(14, "1", "1"), "Line 17 has 1 values"),
        (edited(26), "Line 25 ends the file"),
        ("\n".join(text().splitlines()[:22]), r"Line 3 .*\[2, 4, 3\].*cut short"),
        (text(counts="7"), "counts 7 layers"),
        (text(counts="2.5"), "Line 2 .*whole numbers"),
        (text(sizes="2,40,3,2"), "Line 3 lists"),
        (text(sizes="2,1e12,3,2"), "Line 3.*past the limit"),
        (text(minima="1,2,3"), "Line 5 has 3 minima.*normalize=False"),
        (text(minima="2,0"), "Line 5 gives input 0"),
        (text(means="1"), "Line 7 has 1 means"),
        (text(means="1,nan"), "Line 7 holds NaN"),
        (text(ranges="1,0"), "Line 8 holds a range of zero"),
        ("// nothing\n", "before any weight"),
    ],
    ids=lambda value: value if len(value) < 50 else "",
)
def test_refusals_name_the_line(read, contents, message):
    with pytest.raises(OvertPolyError, match=rf"net\.nnet: .*{message}"):
        read(contents)


shapes = st.lists(st.integers(1, 3), min_size=2, max_size=6)


def plain(sizes, *, short=False, repeat=False):
    counts = [len(sizes) - 1] + [sizes[0], sizes[-1], max(sizes)] * (not short)
    listed = sizes + sizes[-1:] * repeat
    return text(sizes, counts=str(counts)[1:-1], sizes=str(listed)[1:-1], **BARE)


@settings(max_examples=150)
@given(sizes=shapes, short=st.booleans(), repeat=st.booleans())
def test_layers_of_any_width_are_told_apart(read, sizes, short, repeat):
    x = points(sizes[0])
    assert_close(read(plain(sizes, short=short, repeat=repeat))(x), network(x, sizes), 1e-14)


@settings(max_examples=300)
@given(sizes=shapes, short=st.booleans(), repeat=st.booleans(), data=st.data())
def test_a_file_that_lost_lines_of_weights_is_refused(read, sizes, short, repeat, data):
    lines = plain(sizes, short=short, repeat=repeat).splitlines()
    first = data.draw(st.integers(8, len(lines) - 1))
    del lines[first : data.draw(st.sampled_from([first + 1, len(lines)]))]
    with pytest.raises(OvertPolyError):
        read("\n".join(lines))


pieces = st.sampled_from(
    [b"", b",", b"\n", b"/", b"0", b"1", b"-", b"e308", b"e-320", b"nan", b"\0", b"\xff"]
)


@settings(max_examples=400)
@given(edits=st.lists(st.tuples(st.integers(0, 999), st.integers(0, 25), pieces | st.binary()), max_size=4))
def test_a_damaged_file_loads_or_is_refused_on_purpose(read, edits):
    data = bytearray(text().encode())
    for position, length, replacement in edits:
        data[position : position + length] = replacement
    try:
        controller = read(bytes(data))
    except OvertPolyError as error:
        assert "net.nnet" in str(error)
    else:
        assert controller(X).shape == (len(X), 2)


@pytest.mark.parametrize("flag", ["not used", "False,", "", "// unused", "0,1,"])
def test_the_unused_line_may_hold_anything(flag, tmp_path):
    path = tmp_path / "small.nnet"
    path.write_text(f"// one layer\n1,1,1,1,\n1,1,\n{flag}\n-9,\n9,\n1,0,\n1,1,\n2,\n3,\n")
    assert Controller.from_nnet(path)([20.0]).tolist() == [19]


def test_a_header_that_is_left_out_may_hold_words(tmp_path):
    path = tmp_path / "small.nnet"
    path.write_text("1,1,1,1,\n1,1,\n0\nNone\nNone\nNone\nNone\n2,\n3,\n")
    assert Controller.from_nnet(path, normalize=False)([1.0]).tolist() == [5]
    with pytest.raises(OvertPolyError, match="Line 4 holds 'None'"):
        Controller.from_nnet(path)
