"""Save a simulated signal as 16-bit SigMF, receive it with all parameters unknown, and count the errors.

python sigmf_recording.py [SAMPLES]
"""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import msgamp

ANTENNAS, SNR = 4, 0
length = int(sys.argv[1]) if len(sys.argv) > 1 else 50_000

truth = msgamp.Waveform(window=length, antennas=ANTENNAS, activity=0.03).draw()
samples = truth.problem(snr=SNR).y[0]  # (time, M)
parts = np.stack([samples.real, samples.imag], axis=-1)
(parts * 30_000 / abs(parts).max()).round().astype("<i2").tofile("rx.sigmf-data")
about = {"core:datatype": "ci16_le", "core:num_channels": ANTENNAS, "core:version": "1.2.0"}
meta = {"global": about, "captures": [{"core:sample_start": 0}], "annotations": []}
Path("rx.sigmf-meta").write_text(json.dumps(meta))
np.save("pilots.npy", truth.pilots)

arguments = ["rx.sigmf-meta", "--pilots", "pilots.npy", "--model", "waveform", "--out", "found"]
subprocess.run([sys.executable, "-m", "msgamp", *arguments], check=True)

found = set(pd.read_csv("found/frames.csv")[["device", "start"]].itertuples(index=False, name=None))
sent = set(map(tuple, truth.frames.tolist()))
print(f"{len(sent - found)} of {len(sent)} frames missed, {len(found - sent)} false")
