"""Score the receiver on a folder of recordings with known frames: python examples/score_captures.py FOLDER

The folder's README.md has a table row for each recording, which begins

    | `NAME.cs16` | `PILOTS` | `--sample-rate 20e6 --max-offset 100e3` |

PILOTS.pilots.npz holds the pilots, and NAME.truth.csv the columns `device` and `start`. A frame is found if its device
is right and its start is within five samples at the pilots' rate.
"""

import argparse
import csv
import re
import shlex
import subprocess
import sys
import tempfile
import time
from pathlib import Path

TOLERANCE = 5
ROW = re.compile(r"^\| `([^`]+)` \| `([^`]+)` \| `(--[^`]*)` \|", re.MULTILINE)


def read_frames(path: Path) -> list[tuple[int, int]]:
    with path.open(encoding="utf-8-sig", newline="") as file:
        return [(int(row["device"]), int(row["start"])) for row in csv.DictReader(file)]


def tolerance_in_samples(options: list[str]) -> float:
    rates = argparse.ArgumentParser()
    rates.add_argument("--sample-rate", type=float)
    rates.add_argument("--pilot-rate", type=float)
    given, _ = rates.parse_known_args(options)
    return TOLERANCE * given.sample_rate / given.pilot_rate if given.sample_rate and given.pilot_rate else TOLERANCE


def score(recording: Path, pilots: Path, options: list[str]) -> str:
    """Run the command on one recording, and return its row of the table."""
    command = [sys.executable, "-m", "msgamp", str(recording), "--model", "waveform", "--pilots", str(pilots), *options]
    with tempfile.TemporaryDirectory() as out:
        began = time.monotonic()
        subprocess.run([*command, "--out", out], check=True, stdout=subprocess.DEVNULL)
        seconds = time.monotonic() - began
        unmatched = read_frames(Path(out, "frames.csv"))

    truth = read_frames(recording.with_suffix(".truth.csv"))
    tolerance = tolerance_in_samples(options)
    found = 0
    for device, start in truth:
        matches = [frame for frame in unmatched if frame[0] == device and abs(frame[1] - start) <= tolerance]
        if matches:
            unmatched.remove(matches[0])
            found += 1
    devices = " ".join(str(device) for device, _ in unmatched)
    return f"| {recording.name} | {found} of {len(truth)} | {len(unmatched)} | {devices} | {seconds:.0f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    listing = folder / "README.md"
    rows = ROW.findall(listing.read_text(encoding="utf-8")) if listing.exists() else []
    if not rows:
        parser.error(f"{listing} lists no recordings; --help shows its form")
    print("| recording | found | others | their devices | seconds |\n|---|--:|--:|---|--:|")
    for name, pilots, options in rows:
        print(score(folder / name, folder / f"{pilots}.pilots.npz", shlex.split(options)), flush=True)


if __name__ == "__main__":
    main()
