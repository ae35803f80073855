"""`detect_packets`: devices, channels and bits from the user's arrays."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from msgamp._calls.stages import Stage, run_stage
from msgamp._codes import Code
from msgamp._receivers.learning import assuming
from msgamp._receivers.problems import users_dictionary, users_problem, with_structure
from msgamp._receivers.window import estimate
from msgamp._support import checks
from msgamp._support.arrays import finite_array, shaped
from msgamp._support.threads import one_thread
from msgamp._support.types import Array
from msgamp.data import DATA_DETECTORS, MODULATIONS
from msgamp.data._decoding import with_messages
from msgamp.data._format import PacketFormat
from msgamp.models._compatibility import check_fit
from msgamp.models._payloads.base import data_power
from msgamp.problem import Estimator
from msgamp.traffic import Traffic


class Packets(NamedTuple):
    """The K devices that were found in a slot, and their data.

    Attributes:
        devices: Their numbers, in ascending order, (K,).
        probability: The probability that each is active, (K,).
        channels: Their channels, (K, M) or per subcarrier (K, L, M), or None if the detectors estimate none.
        bits: Their decided bits, (K, D · bits per symbol). With a code, the result has their messages instead, (K,
            info_bits), and holds only the packets that pass their CRC.
        bit_llr: ln(P(bit is 0) / P(bit is 1)) of the modulated bits, before any decoder, (K, D · bits per symbol).
    """

    devices: Array
    probability: Array
    channels: Array
    bits: Array
    bit_llr: Array


def detect_packets(
    y_pilots: ArrayLike,
    y_data: ArrayLike,
    pilots: ArrayLike,
    noise_var: float | None,
    *,
    modulation: str = "qpsk",
    data_power_db: float = 0.0,
    code: str | Code | None = None,
    info_bits: int | None = None,
    spreading: int = 1,
    algo: str | Estimator = "ep",
    data_detector: str | Stage | None = None,
    activity: ArrayLike | None = None,
    gain: ArrayLike | None = None,
    traffic: str | Traffic = "synchronous",
    access_points: int | None = None,
    threshold: float = 0.5,
    **options: Any,
) -> Packets:
    """Find the active devices of one slot, estimate their channels, and detect their data.

    Args:
        y_pilots: The received pilots Y = ΦH + W, (L, M), or (L,) for one antenna.
        y_data: The received data over the same channels, (D, M), or (D,).
        pilots: Φ, (L, N).
        noise_var: σ², or None to learn it.
        modulation: "bpsk", "qpsk", "16qam" or "64qam", with the Gray code of 3GPP TS 38.211, but BPSK is real.
        data_power_db: The power of a data symbol, relative to the mean power of the entries of `pilots`.
        code: "ldpc", "polar", an alist file or a `Code`. The packets must be those of `PacketFormat.transmit`.
        info_bits: The length of a message, without its CRC.
        spreading: The number of chips per symbol. `y_data` has a row for each chip.
        algo: The activity detector, as for `estimate`.
        data_detector: "lmmse", "ep", "joint", "turbo", or a function of the problem and the activity detector's
            estimate. By default it is "turbo" with a code, and "joint" without.
        activity: ρ, as for `estimate`. By default it is learned, and so is `gain`.
        gain: β, as for `estimate`.
        traffic: A model of traffic in slots.
        access_points: A, if `gain` does not tell. Both signals then have A·M columns.
        threshold: The probability above which a device is declared active.
        **options: The activity detector's options, `dictionary`, `max_delay`, `channel_prior` and `quantiser`, as for
            `estimate`. With delays, both signals have `max_delay` more rows.

    >>> from msgamp import Scenario
    >>> truth = Scenario(traffic="synchronous", window=1, antennas=8, active_count=5, data_symbols=50).draw()
    >>> problem = truth.problem(snr=5)
    >>> found = detect_packets(problem.y[:, 0], problem.observations["data"], truth.pilots, noise_var=None)
    >>> found.devices.tolist() == truth.senders.tolist(), bool((found.bits == truth.truth["bits"]).all())
    (True, True)
    """
    y_pilots = _as_columns("y_pilots", y_pilots)
    y_data = _as_columns("y_data", y_data)
    if y_data.shape[1] != y_pilots.shape[1]:
        raise ValueError(f"y_pilots (L, M) and y_data (D, M) need the same M, not {y_pilots.shape} and {y_data.shape}")
    modulation = checks.choice("modulation", modulation, MODULATIONS)
    data_power_db = checks.number("data_power_db", data_power_db, -60, 60)
    if data_detector is None:
        data_detector = "joint" if code is None else "turbo"
    if not callable(data_detector):
        data_detector = DATA_DETECTORS[checks.choice("data_detector", data_detector, DATA_DETECTORS.keys() - {"genie"})]
    dictionary = users_dictionary(options.get("dictionary"), options.get("max_delay", 0))
    data_symbols = len(y_data) - int(dictionary.atom_delays.max())
    if data_symbols < 1:
        raise ValueError(f"with delays, y_data has max_delay more rows than there are symbols, not just {len(y_data)}")
    if dictionary.atom_delays.any() and spreading != 1:
        check_fit({"spreading", "max_delay"})
    symbols, remainder = divmod(data_symbols, checks.whole("spreading", spreading, low=1))
    if remainder:
        raise ValueError(f"y_data has {data_symbols} rows, which is no multiple of spreading={spreading}")
    packet_format = PacketFormat(
        symbols=symbols, modulation=modulation, code=code, info_bits=info_bits, spreading=spreading
    )

    known: dict[str, Any] = {"activity": activity, "gain": gain, "access_points": access_points, "threshold": threshold}
    detected = estimate(y_pilots[:, None], pilots, noise_var, algo, traffic=traffic, **known, **options)

    pilots = finite_array("pilots", pilots).astype(complex)
    side_info = {"modulation": modulation, "data_power": data_power(pilots, data_power_db)}
    if packet_format.code or packet_format.spreading > 1:
        side_info["packet_format"] = packet_format
    problem = users_problem(
        y_pilots[:, None],
        pilots,
        noise_var=noise_var,
        traffic=Traffic.of(traffic, pilot_length=len(pilots), window=1),
        dictionary=dictionary,
        side_info=with_structure(side_info, options.get("channel_prior"), options.get("quantiser")),
        observations={"data": y_data},
        **known,
    )
    with one_thread():
        result = run_stage(data_detector, assuming(problem, detected.learned), detected)
        result = with_messages(problem, result)

    devices = len(problem.gain)
    bit_count = packet_format.symbols * MODULATIONS[modulation].bits_per_symbol
    bit_llr = shaped("a data detector's bit_llr", result.extras.get("bit_llr"), (devices, bit_count), np.float32)
    found = np.flatnonzero(result.extras["decoded"] if packet_format.code else bit_llr.any(axis=1))
    bits = result.extras["messages"] if packet_format.code else bit_llr < 0
    channels: Any = None if result.channels is None else result.channels[found, ..., 0, :]
    return Packets(found, result.activity[found, 0], channels, bits[found].astype(np.uint8), bit_llr[found])


def _as_columns(name: str, signal: ArrayLike) -> Array:
    """Return a signal as (time, M) in float64, or raise ValueError."""
    array = finite_array(name, signal).astype(complex)
    if array.ndim == 3 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim not in (1, 2) or not array.size:
        raise ValueError(f"{name} must have a row for each symbol and a column for each antenna, not {array.shape}")
    return array.reshape(len(array), -1)
