"""Choosing the variable of a file that plays a role, such as the signal Y or the pilots Phi.

Users name their variables in many ways, put them into structs, and save I and Q separately. The functions here find
the intended array, and refuse to guess when several would fit.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence

import numpy as np

from msgamp.io.files import Readers
from msgamp.io.stored import UNKNOWN_KIND, RefusedError, Stored

# Limits on the number of names that a message lists.
_MAX_LISTED_MATCHES = 6
_MAX_LISTED_VARIABLES = 20


def flag_of(role: str) -> str:
    """Return the command-line flag for a role or an option.

    >>> flag_of("noise_var")
    '--noise-var'
    """
    return "--" + role.lower().replace("_", "-")


def find(
    role: str, named: str | None, readers: Readers, *, usual: Sequence[str] = (), advice: str = ""
) -> Stored | None:
    """Return the variable that plays `role`, or None if the user has named none and the file has none.

    Letter case and the structs around a variable are ignored, unless they are all that tells two variables apart.

    Args:
        role: The standard name of the variable, such as "Phi".
        named: The name that the user has given, if any. "I,Q" names the real and the imaginary part.
        readers: The file's variables.
        usual: Other names to try after `role`, if the user has given none.
        advice: How to name the variable, for messages. By default, this is the role's flag.
    """
    if named and named not in readers and named.count(",") == 1:
        return _from_two_parts(role, named, readers)
    advice = advice or f"{flag_of(role)} NAME"
    candidates = [named] if named else [role, *usual]
    for wanted in candidates:
        matches = _best_matches(wanted, readers)
        if len(matches) > 1:
            listed = " and ".join(matches[:_MAX_LISTED_MATCHES])
            raise RefusedError(f"{listed} could each be {role}: choose one with {advice}")
        if matches:
            return readers[matches[0]]
    if named:
        raise missing_variable_error(named, readers, advice)
    return None


def _from_two_parts(role: str, named: str, readers: Readers) -> Stored:
    """Return the complex array whose real and imaginary part are `named` as "I,Q"."""
    real_name, imaginary_name = named.split(",")
    real = find(role, real_name.strip(), readers)
    imaginary = find(role, imaginary_name.strip(), readers)
    assert real and imaginary
    if real.shape != imaginary.shape:
        raise RefusedError(f"{real.name} and {imaginary.name} differ in shape, so they are not I and Q of {role}")
    return real.with_imaginary(imaginary, role)


def _best_matches(wanted: str, readers: Readers) -> list[str]:
    """Return the names that match `wanted` exactly, or else in another letter case, or else inside a struct."""
    if wanted in readers:
        return [wanted]
    ending = re.compile(rf"(^|\.){re.escape(wanted)}$", re.IGNORECASE)
    at_any_depth = [name for name in readers if ending.search(name)]
    in_another_case = [name for name in at_any_depth if name.lower() == wanted.lower()]
    return in_another_case or at_any_depth


def missing_variable_error(wanted: str, readers: Readers, advice: str) -> RefusedError:
    """Return the error for a variable that the file lacks. It lists the variables that the file has."""
    listed = ", ".join(list(readers)[:_MAX_LISTED_VARIABLES]) or "nothing"
    return RefusedError(f"the file has no variable {wanted} (it holds {listed}): name it with {advice}")


def is_real(stored: Stored) -> bool:
    """Return whether an array is real. If the file's format does not say, its first value is read."""
    stored.check_numeric()
    if stored.kind != UNKNOWN_KIND:
        return stored.kind != "c"
    first_value = stored.read(tuple(slice(0, 1) for _ in stored.shape))
    return not np.iscomplexobj(first_value)


def joined_parts(stored: Stored, axes: int, *, must_be_complex: bool = False) -> Stored:
    """Return a complex array if `stored` has I and Q along its last or first axis, and otherwise `stored` itself.

    An axis of length 2 in a real array could also be two antennas. So it is taken for I and Q only if the array has
    more than the expected number of `axes`, or if it `must_be_complex` and is not a vector.
    """
    max_plain_axes = 1 if must_be_complex else axes
    if len(stored.shape) <= max_plain_axes or not is_real(stored):
        return stored
    if stored.shape[-1] == 2:
        axis = len(stored.shape) - 1
    elif stored.shape[0] == 2:
        axis = 0
    else:
        return stored
    if axis != 0 and stored.shape[0] == 2:
        warnings.warn(
            f"I and Q are taken from the last axis of {stored.name}; "
            "if they lie along the first, save it as complex numbers",
            stacklevel=1,
        )
    return stored.at(axis, 0).with_imaginary(stored.at(axis, 1), stored.name)


absent = missing_variable_error  # released name
