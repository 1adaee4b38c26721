import bz2
import gzip
import lzma
import os

import pytest
from xopen import xopen

from aiida_gnep.campaign.file import read_campaign
from pygnep.formats import text
from pygnep.formats.readers import read_source
from tests.pygnep.formats.samples import refusal

SAMPLE = "name: café Å\ncutoff 6 5\n"
WESTERN = [
    *("café", "Größe", "configuração", "jäätelöä", "Å µm² 25°C ±5", "« été »", "“Été” \u2013 l\u2019été…", "créée"),
    *("Ørsted på Ærø", "¿Éxito, niño?", "äöüß", "þýðing", "1º 2ª ½ 3\u00d73", "AÇÃO", "Škoda œuf 5 €", "à"),
]
OTHER_SCRIPTS = ["硅", "铁", "Fe铁", "二氧化硅", "钛酸钡 300K", "训练集", "铜合金", "シリコン", "лёд"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("compress", [bytes, gzip.compress])
def test_encodings_and_line_ends(tmp_path, encoding, line_end, compress):
    path = tmp_path / "données.txt"
    path.write_bytes(compress(SAMPLE.replace("\n", line_end).encode(encoding)))
    assert text.read_text(path) == SAMPLE


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress])
def test_compressed_files_whole_and_cut_short(tmp_path, compress):
    path = tmp_path / "file"
    path.write_bytes(compress(SAMPLE.encode()))
    assert text.read_text(path) == SAMPLE
    path.write_bytes(path.read_bytes()[:-12])
    assert "cut short" in refusal(text.read_text, path)


def test_the_content_shows_the_compression_and_the_name_does_not(tmp_path):
    with xopen(tmp_path / "packed.zst", "w", threads=0) as file:
        file.write(SAMPLE)
    packed, plain = (tmp_path / "packed.zst").rename(tmp_path / "packed.gz"), tmp_path / "plain.gz"
    plain.write_text(SAMPLE, encoding="utf-8")
    assert text.read_text(packed) == text.read_text(plain) == SAMPLE
    assert (text.is_compressed(packed), text.is_compressed(plain)) == (True, False)


@pytest.mark.parametrize("compress", [bytes, gzip.compress])
def test_a_pipe_is_read(compress):
    source, sink = os.pipe()
    with os.fdopen(source), os.fdopen(sink, "wb") as file:
        file.write(compress(SAMPLE.encode("cp1252")))
        file.close()
        assert text.read_text(f"/dev/fd/{source}") == SAMPLE


def named_frames(tmp_path, name, encoding, before=0):
    """Reads a file whose last frame has the name."""
    frame = '1\nname="{}" energy=-1.5\nSi 0 0 0\n'
    (tmp_path / "a.xyz").write_bytes((frame.format("plain " * 1000) * before + frame.format(name)).encode(encoding))
    return read_source(tmp_path / "a.xyz")


@pytest.mark.parametrize(("names", "encoding"), [(WESTERN, "cp1252"), (WESTERN + OTHER_SCRIPTS, "utf-8")])
def test_western_text_and_unicode_read_without_a_notice(tmp_path, names, encoding):
    for name in names:
        reading = named_frames(tmp_path, name, encoding)
        assert (reading.frames[0].info["name"], reading.remarks()) == (name, [])


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8"])
def test_an_accent_after_a_megabyte_of_ascii(tmp_path, encoding):
    assert named_frames(tmp_path, "café", encoding, before=200).frames[-1].info["name"] == "café"


def test_letters_that_cannot_be_read_get_a_notice(tmp_path):
    reading = named_frames(tmp_path, "水", "shift_jis")  # Its first byte is no character in Windows-1252.
    assert "Save the file as UTF-8" in "".join(reading.remarks())
    assert text.UNREADABLE in reading.frames[0].info["name"]
    assert reading.frames[0].energy == -1.5


@pytest.mark.parametrize("end", ["", "\x1a"])
@pytest.mark.parametrize("name", ["Größe", "5 Å", "é", "300°C"])
def test_a_short_campaign_file_in_windows_1252_reads_as_typed(tmp_path, caplog, name, end):
    (tmp_path / "silicon.yaml").write_bytes(f"name: {name}\r\ndata: {{train: a.xyz}}\r\n{end}".encode("cp1252"))
    assert (read_campaign(tmp_path / "silicon.yaml").settings.name, caplog.text) == (name, "")


def test_a_campaign_with_an_unreadable_name_is_named_after_its_file(tmp_path, caplog):
    (tmp_path / "silicon.yaml").write_bytes("name: 水\ndata: {train: a.xyz}\n".encode("shift_jis"))
    assert read_campaign(tmp_path / "silicon.yaml").settings.name == "silicon"
    assert "UTF-8" in caplog.text


def test_invisible_characters_go(tmp_path):
    (tmp_path / "file").write_text("a\u00a0b\n\ufeffc\u200b\n\x1a")
    assert text.read_text(tmp_path / "file") == "a b\nc\n"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (gzip.compress(b"H 0 0 0\n" * 500_000), "expands to more than 100 times"),
        (b"H 0 0 0\n" * 200_000, "larger than 1 MiB"),
        (b"x" * 300_000, "a line is longer"),
        (bytes(range(256)), "not a text file"),
    ],
    ids=["expansion", "size", "line", "binary"],
)
def test_limits(tmp_path, monkeypatch, content, cause):
    monkeypatch.setattr(text, "MAX_TEXT_BYTES", 1 << 20)
    monkeypatch.setattr(text, "MAX_LINE_BYTES", 100_000)
    (tmp_path / "file").write_bytes(content)
    assert cause in refusal(text.read_text, tmp_path / "file")


def test_missing_file_and_folder(tmp_path):
    assert "nowhere: No such file" in refusal(text.read_text, tmp_path / "nowhere")
    assert "directory" in refusal(text.read_text, tmp_path)


@pytest.mark.parametrize(
    ("word", "value"),
    [("1.5D-3", 1.5e-3), ("1d2", 100), ("+.5", 0.5), ("5.", 5), ("\u22122.5E\u22121", -0.25), ("0.1-100", 1e-101)],
)
def test_number_spellings(word, value):
    assert text.parse_float(word) == value


@pytest.mark.parametrize(
    ("word", "cause"), [("1,5", "comma"), ("1_0", "not a number"), ("1.0-2.0", "not a number"), ("****", "overflowed")]
)
def test_doubtful_numbers_are_refused(word, cause):
    with pytest.raises(ValueError, match=cause):
        text.parse_float(word)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "file"
    text.write_text(path, "old")
    with pytest.raises(RuntimeError), text.atomic_path(path) as scratch:
        scratch.write_text("half")
        raise RuntimeError
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
