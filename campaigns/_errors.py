"""The errors that users see, and how commands report them."""

from __future__ import annotations

import io
import os
import sys
from collections.abc import Callable
from typing import Any


class ConfigError(ValueError):
    """The request is wrong, and nothing was started. Exit status 2."""


class CampaignError(RuntimeError):
    """Something failed along the way; finished work is kept. Exit status 1.

    Attributes:
        results: From `run_campaign`, the DataFrame of what there is.
    """

    results: Any = None


def exit_status(command: Callable[[], int | None]) -> int:
    """Run a command, and turn the errors that users can mend into a message and an exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # not every terminal has "±"
    try:
        return command() or 0
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ConfigError, CampaignError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2 if isinstance(error, ConfigError) else 1
