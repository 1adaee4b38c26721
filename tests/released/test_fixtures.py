"""No fixture tells of the machine that made it."""

import gzip
import io
import lzma
import re
import tarfile
import zipfile

import pytest

from tests.released.support import FIXTURES, HERE

FILES = sorted([*(path for path in FIXTURES.rglob("*") if path.is_file()), *HERE.parent.glob("aiida_gnep/**/*.aiida")])
TRACES = re.compile(
    rb"(?<![\w.+/])/(?:home|Users|root|tmp|var|opt|usr|work|mnt|private)/[\w./-]*|site-packages"
    rb'|"(?:job_owner|username|user|hostname|host)": ?"(?!user"|localhost")[^"]*"|process \d+ on (?!localhost)\w+'
)


def unpacked(name, content):
    yield name, content
    if content.startswith(b"\xfd7zXZ"):
        yield from unpacked(name, lzma.decompress(content))
    elif content[257:262] == b"ustar":
        with tarfile.open(fileobj=io.BytesIO(content)) as packed:
            for member in filter(tarfile.TarInfo.isfile, packed):
                yield from unpacked(f"{name}:{member.name}", packed.extractfile(member).read())
    elif content.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(io.BytesIO(content)) as packed:
            for member in packed.namelist():
                yield from unpacked(f"{name}:{member}", packed.read(member))
    elif content.startswith(b"\x1f\x8b"):
        yield from unpacked(name, gzip.decompress(content))


def traces(name, content):
    return {(inner, trace) for inner, text in unpacked(name, content) for trace in TRACES.findall(text)}


def test_they_hold_no_path_host_or_user():
    assert len(FILES) > 20
    found = {trace for path in FILES for trace in traces(path.name, path.read_bytes())}
    assert found == {("manual.json.xz", b"/home/me/venv/bin/pygnep")}  # The manual's own example.


@pytest.mark.parametrize("secret", ["cd '/home/someone/run'", '{"job_owner": "someone"}', "process 7 on desk"])
def test_a_trace_is_found_however_it_is_packed(secret):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("inner", lzma.compress(secret.encode()))
    assert "outer:inner" in {name for name, _ in traces("outer", packed.getvalue())}
