"""Calls to a server that limits their rate."""

from __future__ import annotations

import re
import time
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

Result = TypeVar("Result")

# The pauses in seconds after a server has answered "429 Too Many Requests". Most servers count calls per minute.
_PAUSES = (0.5, 1, 2, 4, 8, 16, 32, 64)
_RATE_LIMITED = re.compile(r"too many 429|error code 429|\b429 Client Error|REQUEST_LIMIT_EXCEEDED|RESOURCE_EXHAUSTED")


def patiently(call: Callable[..., Result], *arguments: Any, **options: Any) -> Result:
    """Make a call, and repeat it after a pause while the server refuses it for its rate.

    MLflow's own retries would do that too, but they also wait for minutes on a server that is down.
    """
    for pause in _PAUSES:
        try:
            return call(*arguments, **options)
        except Exception as error:
            if not _RATE_LIMITED.search(str(error)):
                raise
        time.sleep(pause)
    return call(*arguments, **options)


class PatientClient:
    """An `MlflowClient` that makes all its calls `patiently`."""

    def __init__(self, client: Any) -> None:
        self._client = client

    def __getattr__(self, name: str) -> Any:
        member = getattr(self._client, name)
        return partial(patiently, member) if callable(member) else member
