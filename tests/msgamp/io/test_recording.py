import csv
import io
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io

from msgamp import Scenario
from msgamp.__main__ import main

TRUTH = Scenario(window=200, cut_frames=False).draw()
Y, PHI = TRUTH.problem(10).y, TRUTH.pilots
CLEAN = {"Y": Y, "Phi": PHI, "noise_var": 0.1, "rho": TRUTH.activity, "beta": 1.0}


def save_v73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            values = np.atleast_2d(values).T
            if np.iscomplexobj(values):
                values = np.rec.fromarrays([values.real, values.imag], names="real,imag")
            file.create_dataset(name, data=values).attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_npz(path, arrays):
    with path.open("wb") as file:
        np.savez(file, **arrays)


SAVERS = {
    "v5": scipy.io.savemat,
    "v7": lambda path, arrays: scipy.io.savemat(path, arrays, do_compression=True, oned_as="column"),
    "v7.3": save_v73,
    "npz": save_npz,
}


def frames_in(folder):
    with (folder / "frames.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert all(list(row) == ["device", "start", "probability"] for row in rows)
    return sorted([int(row["device"]), int(row["start"])] for row in rows)


def process(tmp_path, arrays, *flags, saver="v5"):
    SAVERS[saver](tmp_path / "in.mat", arrays)
    return main([str(tmp_path / "in.mat"), "--out", str(tmp_path / "out"), *flags])


@pytest.mark.parametrize("saver", SAVERS)
def test_each_format(tmp_path, saver):
    assert process(tmp_path, {**CLEAN, "Y": Y.astype(complex)}, saver=saver) == 0
    assert frames_in(tmp_path / "out") == TRUTH.frames.tolist()
    stored = np.load(tmp_path / "out" / "channels.npz")
    device, start = stored["device"][3], stored["start"][3]
    assert stored["channels"][3] == pytest.approx(TRUTH.channels[device, start : start + 32], abs=0.3)
    assert (tmp_path / "out" / "activity.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arrays", "flags"),
    [
        ({"y": Y, "PHI": PHI, "Noise_Var": [[0.1]], "RHO": TRUTH.activity[:, None], "notes": "text"}, []),
        ({"Y": Y * 1e-6, "Phi": PHI}, []),
        ({"Y": Y * 1e-6, "Phi": PHI, "noise_var": 1e-13, "beta": np.zeros((0, 0))}, []),
        ({"Y": Y.transpose(2, 1, 0), "Phi": PHI.T}, []),
        ({"rx": Y, "A": PHI, "sigma2": 0.1}, ["--y", "rx", "--phi", "A", "--noise-var", "sigma2"]),
        ({"Y": TRUTH.problem(25).y[:, :, 0], "Phi": PHI}, []),
    ],
)
def test_files_as_people_save_them(tmp_path, arrays, flags):
    assert process(tmp_path, arrays, *flags) == 0
    assert frames_in(tmp_path / "out") == TRUTH.frames.tolist()


def test_a_real_recording_in_integers(tmp_path):
    pilots = np.sign(PHI.real)
    y = np.tensordot(pilots, TRUTH.channels.real, 1) + 0.05 * TRUTH.noise.real
    assert process(tmp_path, {"Y": (1000 * y).astype(np.int16), "Phi": pilots.astype(np.int8)}) == 0
    assert frames_in(tmp_path / "out") == TRUTH.frames.tolist()


def test_a_fit_that_cannot_be_right_is_pointed_out(tmp_path, capsys):
    assert process(tmp_path, CLEAN) == 0
    assert frames_in(tmp_path / "out") == TRUTH.frames.tolist()
    assert not capsys.readouterr().err
    assert process(tmp_path, {"Y": Y, "Phi": PHI.conj()}) == 0
    assert "conjugated" in capsys.readouterr().err


def test_noise_alone_gives_no_frames(tmp_path):
    assert process(tmp_path, {"Y": TRUTH.noise, "Phi": PHI}) == 0
    assert frames_in(tmp_path / "out") == []


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"Y": Y[:, :32]}, "ambiguous"),
        ({"Y": Y[:31]}, "do not match"),
        ({"Y": np.where(np.arange(2), np.nan, Y)}, "Y holds NaN"),
        ({"Phi": PHI * (np.arange(128) != 9)}, "device 9"),
        ({"rho": [0.1, 0.2]}, "rho must be"),
        ({"rho": 3.0}, "rho is a probability"),
        ({"noise_var": -1.0}, "noise_var"),
        ({"Y": {"field": Y}}, "it holds Y.field"),
        ({"Y": "text"}, "not text"),
        ({"noise_var": 26}, "exceeds the power of Y"),
        ({"beta": [0.1, 0.2, 0.3]}, "--beta learn"),
        ({"Y": None}, "no variable Y"),
        ({"Phi": None, "phi": PHI, "PHI": PHI}, "--phi NAME"),
    ],
)
def test_bad_content_is_named(tmp_path, capsys, changes, cause):
    assert process(tmp_path, {name: value for name, value in {**CLEAN, **changes}.items() if value is not None}) == 2
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "out" / "frames.csv").exists()


def test_a_flag_settles_ambiguous_axes(tmp_path):
    # With as many intervals as L, the shape cannot tell the two axes apart. Only frames at `first` are whole.
    first = 15
    square = Y[:, first : first + 32]
    senders = [device for device, start in TRUTH.frames.tolist() if start == first]
    assert senders
    for order, y in (("ltm", square), ("tlm", square.transpose(1, 0, 2))):
        assert process(tmp_path, {**CLEAN, "Y": y}, "--y-axes", order) == 0
        assert frames_in(tmp_path / "out") == [[device, 0] for device in senders]
        channels = np.load(tmp_path / "out" / "channels.npz")["channels"]
        assert channels == pytest.approx(TRUTH.channels[senders, first : first + 32], abs=0.3)


@pytest.mark.parametrize("saver", SAVERS)
@pytest.mark.parametrize("kept", [0.01, 0.5, 0.9999])
def test_a_truncated_file(tmp_path, capsys, saver, kept):
    path = tmp_path / "in.mat"
    SAVERS[saver](path, CLEAN)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    assert main([str(path), "--out", str(tmp_path)]) == 2
    assert "truncated" in capsys.readouterr().err


def test_pickles_and_oversized_arrays_are_not_loaded(tmp_path, capsys):
    assert process(tmp_path, {**CLEAN, "Y": np.array([{}])}, saver="npz") == 2
    assert "pickle" in capsys.readouterr().err
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<c16", "fortran_order": False, "shape": (32, 10**10, 2)})
    with zipfile.ZipFile(tmp_path / "big.npz", "w") as archive:
        archive.writestr("Y.npy", header.getvalue())
        archive.writestr("Phi.npy", b"")
    assert main([str(tmp_path / "big.npz"), "--out", str(tmp_path)]) == 2
    assert "too large" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["sample.mat", "sample.npz"])
def test_the_sample_leads_to_its_own_frames(tmp_path, name):
    path = tmp_path / name
    assert main(["--sample", str(path)]) == 0
    assert main([str(path), "--out", str(tmp_path)]) == 0
    stored = np.load(path) if name.endswith("npz") else scipy.io.loadmat(path)
    assert frames_in(tmp_path) == stored["true_frames"].tolist()
    assert main(["--sample", str(path)]) == 2  # it never overwrites
