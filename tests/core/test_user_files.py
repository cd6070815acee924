"""Text as people save it, settings files, options, and results that are never lost."""

import bz2
import gzip
import io
import zipfile
from pathlib import Path

import click
import ncompress
import pytest
from click.testing import CliRunner
from recordings import full_disk

from gnssrx.cli.options import config_option, input_options, merge_settings, problem_options
from gnssrx.core.config import load_settings
from gnssrx.core.errors import GnssrxError
from gnssrx.core.files import RecordFile, output_folder, write_text
from gnssrx.core.markup import parse_xml
from gnssrx.core.settings import Problem
from gnssrx.core.text import read_text
from gnssrx.frontends.settings import InputSettings

TEXT = "# Müller, 5 µs\ncn0 = 20.5\n"


class Example(Problem):
    input: InputSettings = InputSettings()


def zipped(data):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.txt", data)
    return buffer.getvalue()


COMPRESSORS = [gzip.compress, bz2.compress, lambda data: ncompress.compress(data), zipped]


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("codec", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings_and_line_ends(tmp_path, codec, end):
    (tmp_path / "a").write_bytes(TEXT.replace("\n", end).encode(codec))
    assert read_text(tmp_path / "a") == TEXT


@pytest.mark.parametrize("compress", COMPRESSORS)
def test_compressed_text_and_its_limit(tmp_path, compress):
    (tmp_path / "a").write_bytes(compress(TEXT.encode()))
    assert read_text(tmp_path / "a") == TEXT
    (tmp_path / "a").write_bytes(compress(b"a" * (8 << 20)))
    with pytest.raises(GnssrxError, match="more than 1 MiB"):
        read_text(tmp_path / "a", 1 << 20)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (" \n", "is empty"),
        ("a = 1\nb\0", "line 2: binary data"),
        ("cn0 = 20,5", "line 1: .* decimal point"),
        ('\nprior = "C:\\Users\\plan.oem"', "line 2: .* Windows path"),
        ("cno = 20", "unknown key 'cno': did you mean cn0"),
        ("format = 'ci8'", r"belongs under \[input\]"),
        ("[input]\ncn0 = 3", "belongs at the top"),
        ("cn0 = 70", "cn0 cannot be '70': it should be less than or equal to 60"),
        ("cn0 = nan", "finite"),
        ("cn0 = 1\nCN0 = 2", "twice"),
        ("platform = 'sea'", "'ground' or 'orbit'"),
        ("[input]\nsample_rate = 4", "input.sample_rate: 4 is not between .* in Hz"),
        ("a = " + "[" * 5000, "too deeply"),
        ("a" + ".a" * 200_000 + " = 1", "more than 32 deep"),
        ("#" * (2 << 20), "more than 1 MiB"),
    ],
    ids=lambda value: ascii(value[:20]),
)
def test_a_bad_settings_file_gets_one_clear_message(tmp_path, content, message):
    (tmp_path / "s.toml").write_text(content)
    with pytest.raises(GnssrxError, match=f"s.toml.*{message}"):
        load_settings(Example, tmp_path / "s.toml")


def test_options_override_a_file_that_all_commands_share(tmp_path):
    (tmp_path / "s.toml").write_text(
        'Platform = "Ground"\ncn0 = 30\nnav = "brdc.nav"\nstart-time = 2022-01-01T16:00:02Z\n'
        "[Input]\nformat = 'CI8'\nif = 1e6\nconjugate = true\n[filter]\nanything = 1\n"
    )

    @click.command()
    @input_options()
    @problem_options()
    @config_option
    def command(**options):
        return merge_settings(Example, options)

    def run(*arguments):
        arguments = ["--config", tmp_path / "s.toml", *arguments]
        return (
            CliRunner()
            .invoke(command, arguments, standalone_mode=False, catch_exceptions=False)
            .return_value
        )

    assert run().input.conjugate == (True,)
    settings = run(
        "--cn0", "20", "--if", "-4e5", "--no-conjugate", "--prior-sigma", "5,1", "--sp3", "a"
    )
    assert (settings.platform, settings.cn0, settings.prior_sigma) == ("ground", 20, (5, 1))
    assert settings.nav == (tmp_path / "brdc.nav",) and settings.sp3 == (Path("a"),)
    assert settings.start_time == "2022-01-01T16:00:02+00:00"
    assert settings.input == InputSettings(format="ci8", if_=-4e5, conjugate=False)
    with pytest.raises(GnssrxError, match=r"^--doppler-max cannot be 'fast'"):
        run("--doppler-max", "fast")


def test_xml_entities_are_refused():
    bomb = '<!DOCTYPE a [<!ENTITY b "bbbb"><!ENTITY c "&b;&b;">]>\n<a>&c;</a>'
    with pytest.raises(GnssrxError, match="line 1: XML entities"):
        parse_xml(bomb, "a.xml")


def test_a_result_is_never_overwritten_unasked(tmp_path):
    folder = output_folder(tmp_path / "new/out", ["a.csv", "b.csv"], overwrite=False)
    for name in "b.csv", "mine.txt":
        write_text(folder / name, "kept")
    with pytest.raises(GnssrxError, match=r"b\.csv exists.*--overwrite"):
        output_folder(folder, ["a.csv", "b.csv"], overwrite=False)
    with pytest.raises(GnssrxError, match="is an input"):
        output_folder(folder, ["b.csv"], overwrite=True, inputs=[folder / "../out/b.csv"])
    with pytest.raises(GnssrxError, match="not a folder"):
        output_folder(folder / "b.csv", ["a.csv"], overwrite=True)
    assert (folder / "b.csv").read_text() == "kept"
    output_folder(folder, ["a.csv", "b.csv"], overwrite=True)
    assert [path.name for path in folder.iterdir()] == ["mine.txt"]


def test_a_full_disk_leaves_whole_records(tmp_path):
    file = RecordFile(tmp_path / "rows")
    file.append("first\n")
    write_text(tmp_path / "whole", "old")
    for write in file.append, lambda text: write_text(tmp_path / "whole", text):
        with full_disk(1 << 20), pytest.raises(GnssrxError, match="free some space"):
            write("x" * (2 << 20))
    file.close()
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {
        "rows": "first\n",
        "whole": "old",
    }


def test_python_keywords_merge_as_options_do(tmp_path):
    (tmp_path / "s.toml").write_text("[input]\nformat = 'ci8'\nif = 1e6\nskip = 2\n[run]\nx = 1\n")
    keywords = {"if_": 2e6, "input": {"skip": 3}, "nav": "a", "prior_sigma": (5, 1), "cn0": None}
    settings = merge_settings(Example, keywords | {"config": str(tmp_path / "s.toml")})
    assert settings.input == InputSettings(format="ci8", if_=2e6, skip=3)
    assert (settings.nav, settings.prior_sigma) == ((Path("a"),), (5, 1))
