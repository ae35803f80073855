"""Pilots and samples as text, and a single preamble in any format."""

import numpy as np
import pandas as pd
import pytest
import scipy.io

import msgamp
from msgamp.__main__ import main
from msgamp.io.pilots import read_matrix, read_pilots
from tests.support import write

VALUES = np.array([[0.5 - 0.25j, -1 + 2j], [-1.5e-3 + 1j, 3 - 0.75j], [2.5 + 0j, -0.125 - 4j]])
CLEAN = "0.5-0.25i,-1+2i\n-1.5e-3+1i,3-0.75i\n2.5+0i,-0.125-4i\n"
SPELLINGS = {
    "MATLAB's writematrix": CLEAN,
    "Windows": ("\ufeff" + CLEAN.replace("\n", "\r\n")).encode(),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas between spaces": CLEAN.replace(",", " ").replace(".", ","),
    "quoted decimal commas": "\n".join(
        '"{}","{}"'.format(*line.replace(",", " ").replace(".", ",").split()) for line in CLEAN.split()
    ),
    "titles and empty rows": f"Pilots, 3 µs\n2026-01-05\n\nfirst,second\n,\n{CLEAN}% the end\n".encode("cp1252"),
    "remarks": "a,b,Remarks\n" + CLEAN.replace("\n", ",as printed in it\n", 2),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "a minus sign": CLEAN.replace("-", "−"),
    "MATLAB's screen": "Phi =\n\n  0.5 - 0.25i  -1 + 2i\n  -1.5e-3 + 1i   3 - 0.75i\n  2.5 + 0i  -0.125 - 4i\n",
    "C++": "(0.5,-0.25) (-1,2)\n(-1.5e-3,1) (3,-0.75)\n(2.5,0) (-0.125,-4)\n",
    "columns for I and Q": "time (s),I0,Q0,I1,Q1\n0,0.5,-0.25,-1,2\n1e-6,-1.5e-3,1,3,-0.75\n2e-6,2.5,0,-0.125,-4\n",
    "pandas": pd.DataFrame(VALUES).to_csv(),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_table_as_people_save_it(tmp_path, spelling):
    write(tmp_path, "pilots.csv", SPELLINGS[spelling])
    assert read_pilots(str(tmp_path / "pilots.csv")).tolist() == VALUES.tolist()


def test_the_numbered_header_of_pandas_is_no_row(tmp_path):
    pd.DataFrame(VALUES).to_csv(tmp_path / "pilots.csv", index=False)
    with pytest.warns(UserWarning, match="line 1"):
        assert read_pilots(str(tmp_path / "pilots.csv")).tolist() == VALUES.tolist()


@pytest.mark.parametrize("options", [{}, {"delimiter": ",", "header": "two pilots"}])
def test_what_numpy_writes(tmp_path, options):
    np.savetxt(tmp_path / "pilots.txt", VALUES, **options)
    assert read_pilots(str(tmp_path / "pilots.txt")).tolist() == VALUES.tolist()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CLEAN.replace("3-0.75i", "3-0.7S"), "line 2: '3-0.7S'"),
        (CLEAN.replace("-1+2i", "oops"), "line 1: 'oops'"),
        (CLEAN.replace("0.5-0.25i", "O.5-0.25i"), "line 1: 'O.5-0.25i'"),
        ("I,Q\nn/a,1\n2,3\n4,5\n", "line 2: 'n/a'"),
        ("I,Q\n#N/A,1\n2,3\n4,5\n", "line 2: '#N/A'"),
        ("I,Q\n(0.5),1\n2,3\n4,5\n", "line 2"),
        (CLEAN + "1+1i\n", "line 4"),
        (CLEAN.replace("2.5+0i", "nan"), "NaN"),
    ],
)
def test_a_faulty_table_is_refused_with_its_line(tmp_path, text, cause):
    write(tmp_path, "pilots.csv", text)
    with pytest.raises(ValueError, match=cause):
        read_pilots(str(tmp_path / "pilots.csv"))


def test_two_real_columns_are_i_and_q_unless_two_pilots_are_expected(tmp_path):
    write(tmp_path, "pilots.txt", "1 -1\n1 1\n-1 1\n")
    with pytest.warns(UserWarning, match="I and Q"):
        assert read_matrix(str(tmp_path / "pilots.txt")).tolist() == [[1 - 1j], [1 + 1j], [-1 + 1j]]
    assert read_pilots(str(tmp_path / "pilots.txt"), (3, 2)).tolist() == [[1, -1], [1, 1], [-1, 1]]


PREAMBLE = np.exp(2j * np.pi * np.random.default_rng(0).random(64))
SAMPLES = np.random.default_rng(1).normal(scale=0.1, size=(900, 2)) @ [1, 1j]
SAMPLES[100:164] += PREAMBLE
SAVERS = {
    "row.mat": lambda path: scipy.io.savemat(path, {"Phi": PREAMBLE[None]}),
    "only.mat": lambda path: scipy.io.savemat(path, {"sequence": PREAMBLE[:, None], "rate": 1e6}),
    "parts.npz": lambda path: np.savez(path, s_re=PREAMBLE.real, s_im=PREAMBLE.imag),
    "vector.npy": lambda path: np.save(path, PREAMBLE),
    "raw.cf32": lambda path: PREAMBLE.astype("<c8").tofile(path),
    "columns.txt": lambda path: np.savetxt(path, np.c_[PREAMBLE.real, PREAMBLE.imag]),
    "row.csv": lambda path: np.savetxt(path, PREAMBLE[None], delimiter=","),
}


@pytest.mark.parametrize("name", SAVERS)
def test_one_preamble_in_a_recording_that_is_text(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    SAVERS[name](name)
    np.savetxt("rx.csv", np.c_[SAMPLES.real, SAMPLES.imag], delimiter=",")
    assert main(["rx.csv", "--pilots", name, "--model", "waveform", "--out", "out"]) == 0
    assert pd.read_csv("out/frames.csv")[["device", "start"]].to_numpy().tolist() == [[0, 100]]


@pytest.mark.parametrize("pilots", [PREAMBLE, PREAMBLE[None]])
def test_a_vector_is_one_preamble_in_python_too(pilots):
    assert [frame.start for frame in msgamp.receive(SAMPLES, pilots, model="waveform")] == [100]
