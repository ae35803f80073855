"""One signal, saved in the ways that people and programs save it."""

import csv
import gzip
import io
import json
import struct
import subprocess
import sys
import tarfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import sigmf
from hypothesis import given, settings
from hypothesis import strategies as st

from msgamp import Scenario, Waveform
from msgamp.__main__ import main
from msgamp.io import results
from msgamp.io.recording import open_recording
from tests.support import snapshot

TRUTH = Waveform(devices=16, pilot_length=24, window=500, activity=(0.1, 0.1), cut_frames=False).draw()
Y, PHI = TRUTH.problem(20).y[0], TRUTH.pilots


def rows(folder, name="frames", columns=("device", "start")):
    with (folder / f"{name}.csv").open() as file:
        return sorted([int(row[column]) for column in columns] for row in csv.DictReader(file))


def hdf5(path, content, octave):
    def put(group, name, value):
        if octave:
            group = group.create_group(name)
            group.attrs["OCTAVE_NEW_FORMAT"], group["type"], name = 1, np.bytes_("matrix"), "value"
        if isinstance(value, dict):
            inner = group.create_group(name)
            for key, each in value.items():
                put(inner, key, each)
        else:
            value = np.atleast_2d(value).T
            group[name] = (
                np.rec.fromarrays([value.real, value.imag], names="real,imag") if value.dtype.kind == "c" else value
            )

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in content.items():
            put(file, name, value)


def matlab_object():
    """What MATLAB writes for a string, a table or a datetime."""

    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    inner = (
        element(6, struct.pack("<II", 13, 0))
        + element(5, struct.pack("<ii", 1, 1))
        + element(1, b"")
        + element(6, bytes(4))
    )
    names = b"".join(element(1, text) for text in (b"note", b"MCOS", b"string"))
    return element(14, element(6, struct.pack("<II", 17, 0)) + names + element(14, inner))


def flat(content, prefix=""):
    pairs = [flat(v, f"{prefix}{k}.").items() if isinstance(v, dict) else [(prefix + k, v)] for k, v in content.items()]
    return {name: value for each in pairs for name, value in each}


def version_5(path, content, compressed):
    """After an older Y and an object, as `save -append` leaves it."""
    older, newer = io.BytesIO(), io.BytesIO()
    scipy.io.savemat(older, {name: np.ones(3) for name in content})
    scipy.io.savemat(newer, content, do_compression=compressed)
    path.write_bytes(older.getvalue() + matlab_object() + newer.getvalue()[128:])


SAVERS = {
    "v6": lambda path, content: version_5(path, content, False),
    "v7": lambda path, content: version_5(path, content, True),
    "v7.3": lambda path, content: hdf5(path, content, False),
    "octave": lambda path, content: hdf5(path, content, True),
    "npz": lambda path, content: np.savez(path.open("wb"), **flat(content), noise_var=None, notes=np.array([{}])),
}
PARTS = {
    "complex": lambda name, i, q: {name: i + 1j * q},
    "fields": lambda name, i, q: {name: {"I": i, "Q": q}},
    "re and im": lambda name, i, q: {f"{name}_re": i, f"{name}_im": q},
    "prefixes": lambda name, i, q: {f"real{name}": i, f"imag{name}": q},
    "last axis": lambda name, i, q: {name: np.stack([i, q], axis=-1)},
    "first axis": lambda name, i, q: {name: np.stack([i, q])},
}


@settings(max_examples=100)
@given(
    saver=st.sampled_from(list(SAVERS)),
    parts=st.tuples(*[st.sampled_from(list(PARTS))] * 2),
    depth=st.integers(0, 3),
    bits=st.sampled_from([None, 8, 12, 14, 16]),
    unsigned=st.booleans(),
    case=st.sampled_from([str, str.lower, str.upper]),
    transposed=st.booleans(),
)
def test_any_way_of_saving_gives_the_same_signal(
    tmp_path_factory, saver, parts, depth, bits, unsigned, case, transposed
):
    signal = np.hstack([Y, 1j * Y[:, :1]])  # with two antennas, either axis could hold I and Q
    y, scale = signal.T if transposed and parts[0] not in ("first axis", "last axis") else signal, 1
    i, q = y.real, y.imag
    if bits:
        scale = (2 ** (bits - 1) - 1) / max(abs(i).max(), abs(q).max())
        i, q = (
            (scale * each + unsigned * (2 ** (bits - 1) - 0.5)).round().astype("u2" if unsigned else "i2")
            for each in (i, q)
        )
    content = PARTS[parts[0]](case("Y"), i, q) | PARTS[parts[1]](case("Phi"), PHI.real, PHI.imag)
    for level in range(depth):
        content = {f"level{level}": content, "other": np.arange(3.0)}
    SAVERS[saver](path := tmp_path_factory.mktemp("saved") / "in.mat", content)
    with open_recording(path, model="waveform") as recording:
        read = np.concatenate(list(recording.pieces()), axis=1)[0] / scale
        np.testing.assert_allclose(read, signal, atol=0.05 if bits else 1e-6)
        assert np.array_equal(recording.pilots, PHI)
        assert (recording.noise_var, len(recording.notes)) == (None, bool(bits and unsigned))


def raw_bytes(datatype):
    kind, bits = datatype[1], int(datatype[2:].split("_")[0])
    parts = Y.view(np.float32) * (1 if kind == "f" else (2 ** (bits - 1) - 1) / abs(Y).max())
    parts = parts if kind == "f" else (parts + (kind == "u") * (2 ** (bits - 1) - 0.5)).round()
    return parts.astype(f"{'>' if datatype.endswith('be') else '<'}{kind}{bits // 8}").tobytes()


def receive(folder, name, *flags):
    np.save(folder / "pilots.npy", PHI)
    return main(
        [
            str(folder / name),
            "--pilots",
            str(folder / "pilots.npy"),
            "--model",
            "waveform",
            "--out",
            str(folder / "out"),
            *flags,
        ]
    )


@pytest.mark.parametrize(
    ("datatype", "name"),
    [("ci16_le", "rx.sigmf-meta"), ("cf32_be", "rx.sigmf-data"), ("cu8", "rx.sigmf"), ("cf64_le", "rx.sigmf.gz")],
)
def test_sigmf(tmp_path, capsys, datatype, name):
    (tmp_path / "rx.sigmf-data").write_bytes(raw_bytes(datatype))
    recording = sigmf.SigMFFile(
        data_file=tmp_path / "rx.sigmf-data", global_info={"core:datatype": datatype, "core:num_channels": 2}
    )
    recording.add_capture(0)
    recording.add_annotation(250, 10, {"core:label": "theirs"})
    recording.tofile(tmp_path / "rx.sigmf-meta")
    if "-" not in name:
        with tarfile.open(tmp_path / name, "w:gz" if name.endswith("gz") else "w") as archive:
            for part in ("meta", "data"):
                archive.add(tmp_path / f"rx.sigmf-{part}", f"rx/rx.sigmf-{part}")
    before = snapshot(tmp_path)
    assert receive(tmp_path, name) == 0
    assert not capsys.readouterr().err
    assert rows(tmp_path / "out") == TRUTH.frames.tolist()
    assert before.items() <= snapshot(tmp_path).items()
    (written := sigmf.fromfile(tmp_path / "out" / "frames.sigmf-meta")).validate()
    labelled = sorted((each["core:label"], each["core:sample_start"]) for each in written.get_annotations())
    assert labelled == sorted([("theirs", 250), *((f"device {n}", start) for n, start in TRUTH.frames.tolist())])


@pytest.mark.parametrize(
    ("datatype", "name", "flags"),
    [
        ("cf32_le", "a.cfile", []),
        ("cf32_le", "a.dat", []),
        ("cu8", "a.bin", []),
        ("ci16_le", "a.iq", ["--format", "cs16"]),
    ],
)
def test_raw_samples(tmp_path, datatype, name, flags):
    (tmp_path / name).write_bytes(raw_bytes(datatype))
    assert receive(tmp_path, name, "--channels", "2", *flags) == 0
    assert rows(tmp_path / "out") == TRUTH.frames.tolist()


def test_a_file_in_many_pieces_and_results_in_many_parts(tmp_path, monkeypatch):
    monkeypatch.setattr("msgamp.io.recording._PIECE_VALUES", 300)
    monkeypatch.setattr(results, "_PART_BYTES", 200)
    monkeypatch.setattr("msgamp.io.writing._MAX_MAT_BYTES", 0)
    np.save(tmp_path / "y.npy", np.asfortranarray(Y))
    assert receive(tmp_path, "y.npy", "--noise-var", "0.01", "--rho", "learn", "--beta", "1") == 0
    assert rows(tmp_path / "out") == TRUTH.frames.tolist()
    stored = np.load(tmp_path / "out" / "channels.npz")
    assert stored["channels"] == pytest.approx(TRUTH.channels[stored["device"], stored["start"]], abs=0.1)
    with h5py.File(tmp_path / "out" / "channels.mat") as file:
        assert np.array_equal(file["channels"]["imag"].T, stored["channels"].imag)


def test_wrong_pilots_are_pointed_out(tmp_path, capsys):
    np.save(tmp_path / "y.npy", Y.imag + 1j * Y.real)
    assert receive(tmp_path, "y.npy") == 0
    assert "swapped I and Q" in capsys.readouterr().err


@pytest.mark.parametrize("order", [(1, 2, 0), (0, 1, 2)])
def test_slots(tmp_path, capsys, order):
    model = Scenario(
        devices=30,
        pilot_length=14,
        window=1,
        antennas=12,
        traffic="synchronous",
        active_count=2,
        fixed_pilots=True,
        max_delay=2,
    )
    draws = [model.draw(0, trial) for trial in range(3)]
    stack = np.stack([draw.problem(10).y[:, 0] for draw in draws])
    scipy.io.savemat(
        tmp_path / "in.mat",
        {"Y": stack.transpose(order), "Phi": scipy.sparse.csc_array(draws[0].pilots.astype(complex))},
    )
    command = [str(tmp_path / "in.mat"), "--out", str(tmp_path), "--model", "slot"]
    assert main(command) == 2
    assert "--max-delay" in capsys.readouterr().err
    assert main([*command, "--max-delay", "2"]) == 0
    expected = [[slot, n, draw.delays[n]] for slot, draw in enumerate(draws) for n in draw.senders]
    assert rows(tmp_path, "devices", ("slot", "device", "delay")) == expected


def test_a_slot_without_its_flag_is_pointed_out(tmp_path, capsys):
    draw = Scenario(devices=16, pilot_length=8, window=1, antennas=24, traffic="synchronous", active_count=2).draw()
    np.savez(tmp_path / "in.npz", Y=draw.problem(20).y[:, 0], Phi=draw.pilots)
    assert main([str(tmp_path / "in.npz"), "--out", str(tmp_path)]) == 0
    assert "give --model slot" in capsys.readouterr().err
    assert main([str(tmp_path / "in.npz"), "--out", str(tmp_path), "--model", "slot"]) == 0
    assert rows(tmp_path, "devices", ["device"]) == draw.senders[:, None].tolist()


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("in.mat", b"version https://git-lfs.github.com/spec/v1\noid sha256:00\n", "git lfs pull"),
        ("in.mat", gzip.compress(b"# Created by Octave 8", mtime=0), "gzipped, by Octave"),
        ("in.mat", b"Octave-1-L\0", "binary format: load it there, and save -v7"),
        ("in.dat", bytes(range(256)) * 9, "give --format"),
        ("in.sigmf-meta", json.dumps({"global": {"core:datatype": "cu8"}}).encode(), "in.sigmf-data is missing"),
        ("in.sigmf-meta", b"{", "not valid JSON"),
    ],
)
def test_messages_name_the_real_cause(tmp_path, capsys, name, content, cause):
    (tmp_path / name).write_bytes(content)
    assert receive(tmp_path, name) == 2
    message = capsys.readouterr().err
    assert cause in message
    assert "damaged" not in message


def test_a_file_that_another_program_holds(tmp_path, capsys):
    hdf5(tmp_path / "in.mat", {"Y": Y}, False)
    code = "import h5py, sys; file = h5py.File(sys.argv[1], 'r+'); print(flush=True); input()"
    with subprocess.Popen(
        [sys.executable, "-c", code, tmp_path / "in.mat"], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as holder:
        holder.stdout.readline()
        status = receive(tmp_path, "in.mat")
        holder.communicate(b"\n")
    assert status == 2
    assert "is locked" in capsys.readouterr().err
