import gzip

import ncompress
import pytest
from hypothesis import given
from hypothesis import strategies as st

from orbit.errors import InputError
from orbit.readers.text import read_text, text_blocks

TEXT = "name = 'Förste'\nsecond line\n"


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_every_way_of_saving_reads_the_same(tmp_path, encoding, line_end):
    path = tmp_path / "file"
    path.write_bytes(TEXT.replace("\n", line_end).encode(encoding))
    assert read_text(path, 1000) == TEXT


@pytest.mark.parametrize("rows", [1, 5, 40, 400])
@pytest.mark.parametrize("heading", ["f [Hz];n [µN/√Hz]", "f (Hz),a (m/s²/√Hz)", "1\u00a0000;−2"])
def test_symbols_in_utf8_are_not_taken_for_windows_1252(tmp_path, heading, rows):
    text = heading + "\n" + "0.25,1.5e-09\n" * rows
    (tmp_path / "file").write_text(text, "utf-8")
    assert read_text(tmp_path / "file", 10_000) == text


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-32-be"])
def test_blocks_hold_whole_lines_wherever_they_end(tmp_path, encoding, line_end):
    text = 50 * "gfc 2 0 -4.8e-4\n" + 50 * TEXT
    (tmp_path / "file").write_bytes(text.replace("\n", line_end).encode(encoding))
    for size in range(200, 280, 4):
        blocks = list(text_blocks(tmp_path / "file", 10_000, size))
        assert "".join(blocks) == text
        assert len(blocks) > 5 and all(block.endswith("\n") for block in blocks)


@pytest.mark.parametrize("packer", [gzip, ncompress])
def test_a_packed_file_is_unpacked(tmp_path, packer):
    path = tmp_path / "file.gz"
    path.write_bytes(packer.compress(500 * TEXT.encode()))
    assert read_text(path, 100_000) == 500 * TEXT


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "empty"),
        (b"\xef\xbb\xbf \r\n", "empty"),
        (b"PK\x03\x04\x00\x00" + bytes(range(200)), "binary"),
        (b"x" * 1001, "larger than the limit"),
        (gzip.compress(b"x" * 100_000), "larger than the limit"),
        (gzip.compress(TEXT.encode())[:-12], "cut short"),
        (TEXT.encode("utf-16")[:-1], "binary file, or text in another encoding"),
        (ncompress.compress(b"x" * 100_000), "larger than the limit"),
        (ncompress.compress(TEXT.encode())[:3] + b"\xff" * 9, "damaged"),
    ],
    ids=["empty", "blank", "zip", "large", "large unpacked", "cut gzip", "cut UTF-16", ".Z", "bad"],
)
def test_unusable_files_are_refused_by_name(tmp_path, data, cause):
    path = tmp_path / "odd.txt"
    path.write_bytes(data)
    with pytest.raises(InputError, match=rf"(?s)odd\.txt: .*{cause}.*Fix: "):
        read_text(path, 1000)


def test_a_missing_file_and_a_folder_are_refused(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_text(tmp_path / "absent", 1000)
    with pytest.raises(InputError, match="folder"):
        read_text(tmp_path, 1000)


@given(data=st.binary(max_size=60), mark=st.sampled_from([b"", b"\xff\xfe", b"\x1f\x8b"]))
def test_any_bytes_give_clean_text_or_a_refusal(tmp_path_factory, data, mark):
    path = tmp_path_factory.getbasetemp() / "any-bytes"
    path.write_bytes(mark + data)
    try:
        text = read_text(path, 1000)
    except InputError as error:
        assert "Fix: " in str(error)
    else:
        assert not set(text) & {"\r", "\0", "\ufeff"}


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8"])
@pytest.mark.parametrize("block_bytes", [40, 41])
def test_the_first_block_tells_the_encoding_without_a_line_feed(tmp_path, encoding, block_bytes):
    text = "time (s),force (µN),side\n1,2,µ µ µ µ µ µ µ µ µ µ\n"
    (path := tmp_path / "t.csv").write_bytes(text.replace("\n", "\r").encode(encoding))
    assert "".join(text_blocks(path, 1000, block_bytes)) == text
