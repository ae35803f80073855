"""Submit a campaign to Slurm: python -m campaigns.slurm --nodes=4 --cpus-per-task=16 --time=8:00:00 experiment=paper"""

from __future__ import annotations

import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from campaigns._errors import CampaignError, ConfigError, exit_status
from campaigns.run import plan_of

_HELP = """\
usage: python -m campaigns.slurm [sbatch's options] [--array=N] [--dry-run] [what campaigns.run takes]

Submit a campaign from this folder, which all nodes must see, as they must this Python.
At its time limit a job requeues itself, and goes on.

  --array=N    N jobs that each compute a shard, and one that merges them; N%K runs K at a time.
               Without it, one job runs a Ray cluster on all its nodes.
  --dry-run    print what would be submitted

examples:
  python -m campaigns.slurm --nodes=4 --cpus-per-task=16 --time=8:00:00 -p compute experiment=paper
  python -m campaigns.slurm --array=100 --time=1:00:00 --account=mine snr=0:2:10 trials=1e6"""
_RUN_FLAGS, _RUN_OPTIONS = ("-m", "--multirun"), ("--config-dir", "-cd", "--config-name", "-cn")
# The options of sbatch whose value may have the form name=value, as in `--export X=1`.
_TAKING_ASSIGNMENTS = (
    "--acctg-freq",
    "--bb",
    "--comment",
    "--distribution",
    "--export",
    "--extra",
    "--gpu-freq",
    "--job-name",
    "-J",
    "--network",
    "--tres-per-task",
)
# The user's own come after these, and so override them. The signal leaves time to store what there is.
_DEFAULTS = ("--requeue", "--signal=B:USR1@60", "--open-mode=append", "--export=ALL")


def _split(argv: Sequence[str]) -> tuple[list[str], list[str]]:
    """The words that are for sbatch, and those for campaigns.run."""
    for_sbatch: list[str] = []
    for_run: list[str] = []
    for previous, word in zip(["", *argv], argv, strict=False):
        (for_sbatch if _is_for_sbatch(word, previous) else for_run).append(word)
    return for_sbatch, for_run


def _is_for_sbatch(word: str, previous: str) -> bool:
    """Whether `word` is an option of sbatch, or the value of the `previous` one."""
    name, equals, _ = word.partition("=")
    if previous in _RUN_OPTIONS or name in (*_RUN_FLAGS, *_RUN_OPTIONS):
        return False
    if word.startswith("-"):
        return True
    if equals and re.fullmatch(r"[+~]*[\w.-]+", name):  # a key, even a misspelt one
        return previous in _TAKING_ASSIGNMENTS
    return previous.startswith("-") and "=" not in previous and previous not in _RUN_FLAGS


def _array(options: list[str]) -> tuple[list[str], int, str]:
    """The other options, the number of shards or 0, and the limit on those that run at once."""
    for place, word in enumerate(options):
        if match := re.fullmatch(r"(?:--array=?|-a)(.*)", word):
            value = match[1] or "".join(options[place + 1 : place + 2])
            if not (size := re.fullmatch(r"(?:1-)?([1-9]\d*)(%\d+)?", value)):
                raise ConfigError(f"--array takes the number of shards, such as 100 or 100%20, not {value!r}")
            return options[:place] + options[place + (1 if match[1] else 2) :], int(size[1]), size[2] or ""
    return options, 0, ""


def _sbatch(options: Sequence[str], words: Sequence[str], dry_run: bool) -> str:
    """Submit a job that runs Python with `words`, and return its id."""
    script = f"#!/bin/sh\nexec {shlex.join([sys.executable, '-u', '-m', *words])}\n"
    command = ["sbatch", "--parsable", *options]
    if dry_run:
        print(f"{shlex.join(command)} <<'END'\n{script}END")
        return "JOB"
    done = subprocess.run(command, input=script, capture_output=True, text=True, check=False)
    if done.returncode:
        raise CampaignError(f"Slurm refused the job: {done.stderr.strip()}")
    sys.stderr.write(done.stderr)
    return (done.stdout.split() or ["?"])[-1].partition(";")[0]


def _submit(argv: Sequence[str]) -> None:
    if not argv or {"-h", "--help"} & set(argv):
        print(_HELP)
        return
    dry_run = "--dry-run" in argv
    options, words = _split([word for word in argv if word != "--dry-run"])
    options, shards, limit = _array(options)
    plan = plan_of(words, for_this_machine=False)  # a mistake shows now, and not after hours in the queue
    if plan.shard or any(word.startswith("ray.address=") for word in words):
        raise ConfigError("the job sets shard and ray.address itself; --array=N makes shards")
    if not dry_run and not shutil.which("sbatch"):
        raise ConfigError("there is no sbatch here: run this on the cluster's login node")
    logs = Path("results", plan.campaign, "logs")
    if not dry_run:
        logs.mkdir(parents=True, exist_ok=True)

    def usual(log: str) -> list[str]:
        return [f"--job-name={plan.campaign}", f"--output={str(logs).replace('%', '%%')}/{log}.log", *_DEFAULTS]

    if shards:
        array = [*usual("%A-shard-%a"), *options, f"--array=1-{shards}{limit}"]
        job = _sbatch(array, ["campaigns._slurm.job", f"shards={shards}", *words], dry_run)
        after = [*usual("%j-merge"), *options, f"--dependency=afterany:{job}"]
        merge = _sbatch(after, ["campaigns._slurm.job", "merge", plan.campaign], dry_run)
        submitted = f"job {job} with {shards} shards, and job {merge} to merge them"
    else:
        # Without --no-kill, one lost node would end the whole job.
        job = _sbatch([*usual("%j"), "--no-kill", *options], ["campaigns._slurm.job", "ray", *words], dry_run)
        submitted = f"job {job}"
    if not dry_run:
        name = shlex.quote(plan.campaign)
        print(f"Submitted {submitted}.\nLogs:    {logs}\nStatus:  python -m campaigns.status {name}")
        print(f"Report:  python -m analysis.report {name}")


def main(argv: Sequence[str] | None = None) -> int:
    return exit_status(lambda: _submit(sys.argv[1:] if argv is None else argv))


if __name__ == "__main__":
    sys.exit(main())
