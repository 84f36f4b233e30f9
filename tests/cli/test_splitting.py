import pytest

from tada_torch.cli._splitting import LONGEST_LINE, LineSplitter


def split(data, size, encoding=None):
    splitter = LineSplitter(encoding)
    found = [line for at in range(0, len(data), size) for line in splitter.feed(data[at : at + size])]
    found += splitter.finish()
    assert sum(size for _, size in found) == len(data)
    return [line.decode(splitter.encoding) for line, _ in found]


@pytest.mark.parametrize("size", [1, 3, 1000])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_lines_are_the_same_in_pieces_of_any_size(encoding, size):
    # In UTF-16 the second line has the bytes of an LF across two characters.
    lines = split("\ufeffa\r\n\u0100\u0a05\u0100\rc\nd".encode(encoding), size)
    assert [line.strip("\ufeff\r\n") for line in lines if line != "\n"] == [
        "a",
        "\u0100\u0a05\u0100",
        "c",
        "d",
    ]


def test_a_given_encoding_and_a_very_short_text():
    assert split("é\nb".encode("cp1252"), 1, "cp1252") == ["é\n", "b"]
    assert split("a\nb".encode("utf-16-be"), 1, "utf-16") == split(b"a\nb", 1, "utf-8-sig") == ["a\n", "b"]


def test_a_line_without_end_takes_no_more_memory():
    long, after = split(b"9" * (2 * LONGEST_LINE) + b"\n1\n", 1 << 19)
    assert (len(long), after) == (LONGEST_LINE + 1, "1\n")
