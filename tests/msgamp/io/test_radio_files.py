"""Files as radios write them, through the command."""

import csv
import json
import struct
import subprocess
import sys
import tarfile
import wave
from pathlib import Path

import numpy as np
import pytest
import scipy.io.wavfile
import sigmf

from msgamp import Waveform
from msgamp.__main__ import main
from msgamp.io.wav import open_wav
from tests.support import ROOT

TRUTH = Waveform(devices=8, pilot_length=48, window=1200, antennas=2, activity=0.05, cut_frames=False).draw()
Y = 1000 * TRUTH.problem(20).y[0].astype(complex)
FRAMES = TRUTH.frames.tolist()
# A place that no frame covers.
QUIET = next(t for t in range(500, 1100) if not TRUTH.support[:, t - 10 : t + 30].any())


@pytest.fixture(autouse=True)
def pilots(folder):
    np.savez("my.pilots.npz", Phi=TRUTH.pilots)


def integers(y):
    return np.ascontiguousarray(y).view(float).round().astype("<i2")


def table(*words):
    assert (
        main([*words, "--pilots", "my.pilots.npz", "--model", "waveform", "--threshold", "0.99", "--out", "out"]) == 0
    )
    with Path("out/frames.csv").open() as file:
        return list(csv.DictReader(file))


def frames(*words):
    return sorted([int(row["device"]), int(row["start"])] for row in table(*words))


def write_sigmf(folder, name, y, captures=({"core:sample_start": 0},), header=b"", datatype="ci16_le"):
    (folder / f"{name}.sigmf-data").write_bytes(header + integers(y).tobytes())
    about = {"core:datatype": datatype, "core:sample_rate": 1e6, "core:num_channels": y.shape[1]}
    metadata = {"global": about | {"core:version": "1.2.0"}, "captures": captures, "annotations": []}
    (folder / f"{name}.sigmf-meta").write_text(json.dumps(metadata))
    return f"{name}.sigmf-meta"


@pytest.mark.parametrize("kind", ["int16", "float32", "int24", "uint8", "rf64", "unfinished"])
def test_wav_files(folder, kind):
    values = integers(Y)
    if kind == "int24":
        with wave.open("rx.wav", "wb") as file:
            file.setparams((4, 3, 48_000, 0, "NONE", ""))
            file.writeframes((values.astype("<i4") * 200)[..., None].view(np.uint8)[..., :3].tobytes())
    else:
        stored = {"float32": values.astype("f4") / 2**15, "uint8": (values / 64 + 128).round().astype("u1")}
        scipy.io.wavfile.write("rx.wav", 48_000, stored.get(kind, values))
    plain = (folder / "rx.wav").read_bytes()
    if kind == "rf64":
        sizes = b"ds64" + struct.pack("<IQQQI", 28, 0, values.nbytes, len(values), 0)
        odd_chunk = b"auxi" + struct.pack("<I", 3) + b"abc\0"
        head = b"RF64\xff\xff\xff\xffWAVE" + sizes + plain[12:36] + odd_chunk + b"data\xff\xff\xff\xff"
        (folder / "rx.wav").write_bytes(head + plain[44:] + b"LIST" + bytes(range(200)))
    if kind == "unfinished":
        (folder / "rx.wav").write_bytes(plain[:40] + bytes(4) + plain[44:-3])
    assert frames("rx.wav") == FRAMES
    with Path("out/frames.csv").open() as file:
        row = next(csv.DictReader(file))
    assert float(row["frequency_hz"]) == pytest.approx(1000 * float(row["frequency_offset"]), abs=1e-3)


def test_zeros_that_fill_a_dropout_get_no_offset():
    y = Y + (3000 - 2000j)
    np.save("rx.npy", np.insert(y, [QUIET] * 700, 0, axis=0))
    assert frames("rx.npy") == [[device, start + 700 * (start > QUIET)] for device, start in FRAMES]


def test_a_file_for_each_antenna(folder):
    for antenna in (0, 1):
        integers(Y[:, [antenna]]).tofile(f"{antenna}.cs16")
        write_sigmf(folder, f"rx{antenna}", Y[:, [antenna]])
    streams = [{"name": "rx0", "hash": ""}, ["rx1", ""]]
    (folder / "all.sigmf-collection").write_text(json.dumps({"collection": {"core:streams": streams}}))
    for words in (["0.cs16", "1.cs16"], ["all.sigmf-collection"]):
        assert frames(*words) == FRAMES
        assert np.load("out/channels.npz")["taps"].shape == (len(FRAMES), 13, 2)


@pytest.mark.parametrize(("stated", "tail"), [(400, b""), (1200, b"LIST\x04\0\0\0INFO"), (1200, b"TAG" + bytes(125))])
def test_a_wav_file_is_read_to_the_end_of_its_samples_whatever_its_header_says(folder, capsys, stated, tail):
    scipy.io.wavfile.write("rx.wav", 10**6, integers(Y))
    content = bytearray(Path("rx.wav").read_bytes())
    struct.pack_into("<I", content, content.index(b"data") + 4, 8 * stated)
    Path("rx.wav").write_bytes(content + tail)
    assert frames("rx.wav") == FRAMES
    shown = capsys.readouterr()
    assert "1,200 samples" in shown.out
    assert ("header" in shown.err) == (stated == 400)


def test_the_size_of_a_wav_file_may_wrap_around(folder):
    scipy.io.wavfile.write("rx.wav", 10**6, integers(Y))
    with Path("rx.wav").open("r+b") as file:  # the file system stores nothing for the gap
        file.seek(2**32, 2)
        file.write(b"LIST\x04\0\0\0INFO")
        with pytest.warns(UserWarning, match="header"):
            assert open_wav(Path("rx.wav"), file)[0].shape == (2**32 // 8 + 1200, 2)


@pytest.mark.parametrize(
    ("header", "flags"),
    [(b"format=cs16 channels=2 rate=1e6".ljust(149), ()), (bytes(range(37)), ("--header-bytes", "37"))],
)
def test_a_header_before_raw_samples(folder, header, flags):
    Path("rx.cs16").write_bytes(header + integers(Y).tobytes())
    assert frames("rx.cs16", "--channels", "2", *flags) == FRAMES


@pytest.mark.parametrize("kind", ["cf32", "npy", "sigmf"])
def test_consecutive_parts_are_joined_even_within_a_frame(folder, kind):
    names = [f"part_{number}.{kind}" for number in range(3)]
    cut = FRAMES[0][1] + 20
    for number, part in enumerate(np.split(Y, [cut, cut + 1])):
        if kind == "sigmf":
            names[number] = write_sigmf(folder, f"part_{number}", part)
        elif kind == "npy":
            np.save(names[number], part)
        else:
            part.astype("<c8").tofile(names[number])
    assert frames(*names, "--consecutive", "--channels", "2") == FRAMES


def test_a_sigmf_archive_with_a_collection(folder):
    names = [write_sigmf(folder, name, Y[:, [antenna]]) for antenna, name in enumerate(["west", "east"])]
    streams = [{"name": "west", "hash": ""}, {"name": "east", "hash": ""}]
    Path("all.sigmf-collection").write_text(json.dumps({"collection": {"core:streams": streams}}))
    with tarfile.open("all.sigmf", "w") as archive:
        for path in sorted(folder.glob("*.sigmf-*")):
            archive.add(path, f"all/{path.stem}/{path.name}")
    assert frames("all.sigmf") == FRAMES
    channels = np.load("out/channels.npz")["channels"]
    assert frames(*names) == FRAMES
    assert np.array_equal(np.load("out/channels.npz")["channels"], channels)


def test_no_frame_spans_a_gap(folder, capsys):
    cut = FRAMES[3][1] + 24
    captures = [{"core:sample_start": 0}, {"core:sample_start": cut, "core:global_index": cut + 5000}]
    expected = [frame for frame in FRAMES if not frame[1] < cut < frame[1] + 48]
    assert frames(write_sigmf(folder, "rx", Y, captures)) == expected
    assert "2 segments" in capsys.readouterr().out


def test_a_radio_frequency_is_followed_through_a_retune(folder):
    captures = [
        {"core:sample_start": 0, "core:frequency": 868e6},
        {"core:sample_start": QUIET, "core:frequency": 868.3e6},
    ]
    offset = np.where(np.arange(1200) < QUIET, 0.1, -0.2)
    name = write_sigmf(folder, "rx", Y * np.exp(2j * np.pi * offset * np.arange(1200))[:, None], captures)
    assert frames(name, "--center", "868.1e6") == FRAMES


def test_format_corrects_the_metadata_and_what_is_written_is_valid(folder):
    captures = [{"core:sample_start": 0, "core:header_bytes": 16}]
    assert frames(write_sigmf(folder, "rx", Y, captures, bytes(16), "cf32_le"), "--format", "cs16") == FRAMES
    written = json.loads((folder / "out/frames.sigmf-meta").read_text())
    sigmf.validate.validate(written)
    assert written["captures"] == [{"core:sample_start": 0}]


def test_a_noise_variance_for_scaled_samples_is_converted(folder, capsys):
    name = write_sigmf(folder, "rx", Y)
    assert table(name, "--noise-var", str(1e4 / 2**30)) == table(name, "--noise-var", "1e4")
    assert capsys.readouterr().out.count("scaled to ±1") == 1


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (np.conj, "Give --conjugate"),
        (lambda y: y * np.exp(2j * np.pi * 4 / 48 * np.arange(1200))[:, None], "--max-offset 0.125"),
        (lambda y: y[::-1], None),
    ],
)
def test_a_warning_names_only_the_cause_that_is_there(capsys, change, named):
    np.save("rx.npy", change(Y))
    assert frames("rx.npy") == []
    warnings = capsys.readouterr().err.splitlines()
    assert warnings[0] == "warning: nothing was found."
    assert [named in line for line in warnings[1:]] == ([True] if named else [])


def test_hertz_need_a_sample_rate(capsys):
    np.save("rx.npy", Y)
    assert main(["rx.npy", "--pilots", "my.pilots.npz", "--model", "waveform", "--max-offset", "5", "--out", "o"]) == 2
    assert "--max-offset needs --sample-rate" in capsys.readouterr().err


def test_a_folder_of_captures_is_scored(folder):
    np.save("rx.npy", Y)
    np.savetxt("rx.truth.csv", [*FRAMES[1:], [0, 5000]], "%d", ",", header="device,start", comments="")
    (folder / "README.md").write_text("| `rx.npy` | `my` | `--false-alarms 0.01` |\n")
    printed = subprocess.check_output([sys.executable, ROOT / "examples/score_captures.py", "."], text=True)
    assert f"| rx.npy | {len(FRAMES) - 1} of {len(FRAMES)} | 1 | {FRAMES[0][0]} |" in printed


def test_sigmf_with_upper_case_suffixes(folder):
    write_sigmf(folder, "RX", Y)
    for suffix in (".sigmf-meta", ".sigmf-data"):
        (folder / f"RX{suffix}").rename(folder / f"RX{suffix.upper()}")
    assert frames("RX.SIGMF-META") == frames("RX.SIGMF-DATA") == sorted(FRAMES)


def test_sigmf_whose_numbers_are_text(folder):
    def found(number):
        # As text, "1100" sorts before "900".
        captures = [{"core:sample_start": number(start), "core:frequency": 1e9 + start} for start in (0, 900, 1100)]
        meta = folder / write_sigmf(folder, "rx", Y, captures)
        metadata = json.loads(meta.read_text())
        metadata["annotations"] = [{"core:sample_start": number(10), "core:label": "mine"}]
        meta.write_text(json.dumps(metadata))
        return frames(meta.name)

    as_text = found(str)
    assert "mine" in (folder / "out" / "frames.sigmf-meta").read_text()
    assert as_text == found(int) != []
