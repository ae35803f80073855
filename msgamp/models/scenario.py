"""The standard model: its keys, and how it draws a trial."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np

from msgamp._support import checks
from msgamp._support.arrays import shaped
from msgamp._support.modules import register
from msgamp._support.types import Array
from msgamp.data import MODULATIONS
from msgamp.dictionaries import Delays
from msgamp.io.pilots import read_pilots
from msgamp.keys import Condition, Settings, build, check_later_keys, flag, key, keys_of, number, one_of, whole
from msgamp.models._channels.base import rayleigh_channels
from msgamp.models._compatibility import check_fit
from msgamp.models._part import Part
from msgamp.models._payloads.base import Payload
from msgamp.models.activity import as_range, effective_activity, parse_activity, scaled_range
from msgamp.models.draw import Draw
from msgamp.models.gains import draw_gains
from msgamp.models.pilots import CODEBOOKS, check_dft, zadoff_chu_roots
from msgamp.models.randomness import complex_normal, generator
from msgamp.problem import Dictionary
from msgamp.traffic import KINDS, TRAFFIC, Traffic

PILOTS = tuple(CODEBOOKS)
#: The models by name. A subclass of `Scenario` that has a name enters itself.
MODELS: dict[str, type[Scenario]] = {}


def _parse_pilots(name: str, value: Any) -> str:
    """Return the name of a codebook, or that of a file, which has an ending."""
    is_file = isinstance(value, str) and "." in value
    return value if is_file else checks.choice(name, value, PILOTS)


def _load_traffic(settings: Settings) -> str | Traffic:
    """Return the name of the traffic model, or an instance if it has keys of its own."""
    cls = TRAFFIC[settings["traffic"]]
    return build(cls, settings) if keys_of(cls) else cls.name


def _traffic_of(values: Settings) -> Traffic | type[Traffic]:
    traffic = values["traffic"]
    return TRAFFIC.get(traffic, Traffic) if isinstance(traffic, str) else traffic


def _takes_count(values: Settings) -> bool:
    traffic = _traffic_of(values)
    return traffic.is_constant and not traffic.has_own_activity


def _takes_activity(values: Settings) -> bool:
    has_count = values["K"] is not None and _takes_count(values)
    return not has_count and not _traffic_of(values).has_own_activity


_CONSTANT_TRAFFIC = Condition("traffic=synchronous or events", lambda values: _traffic_of(values).is_constant)
_COUNTED = Condition("traffic=synchronous", _takes_count)
_BERNOULLI = Condition("K=null, and traffic other than events", _takes_activity)
_NO_LINK_BUDGET = Condition("tx_power_dbm=null", lambda values: values.get("tx_power_dbm") is None)
_DATA = Condition("data_symbols above 0", lambda values: values["data_symbols"])
#: The condition for the keys about devices' pilots and activity.
SOURCED = Condition("pilot_bits=null", lambda values: not values.get("pilot_bits"))
_PATH_LOSS = Condition("a path_loss_exponent above 0", lambda values: values["path_loss_exponent"])


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """Everything about a trial but its SNR: Y = ΦH + W, with Rayleigh fading. The defaults are the paper's.

    Each field is a key of campaigns, which `python -m campaigns.run --help` explains. `cut_frames` says whether
    frames may cross the window's edges. `activity` is a number or a range. `pilots` may also be an (L, N) array, and
    `traffic` an instance of `Traffic`. `parts` lists instances of `Channel`, `Payload` and `FrontEnd`, in the order in
    which they are applied.

    A subclass is a model of its own. It may add fields, and override `draw`, `dictionary` and `traffic_model`.

    >>> slot = Scenario(devices=200, pilot_length=40, window=1, antennas=8, traffic="synchronous")
    >>> slot.draw(seed=1).problem(snr=0).y.shape
    (40, 1, 8)
    """

    #: Raise this when drawing, learning or scoring changes a stored number by more than rounding.
    revision: ClassVar[int] = 1
    #: The default of the key `algo` under this model.
    usual_algo: ClassVar[str] = "arbp"

    devices: int = key(128, whole(1), "number of devices", name="N", label="Devices $N$", always=True)
    pilot_length: int = key(
        32,
        whole(1),
        "pilot length, and length of an asynchronous frame",
        name="L",
        label="Pilot length $L$",
        always=True,
    )
    window: int = key(
        None,
        whole(1),
        "window length in symbol intervals; by default 3L",
        name="T",
        label="Window length $T$",
        field=96,
        derive=lambda values: 3 * values["L"],
    )
    antennas: int = key(2, whole(1), "number of receive antennas", name="M", label="Antennas $M$", always=True)
    activity: tuple[float, float] = key(
        (0.01, 0.05),
        parse_activity,
        "activity probability: a number, or [low,high] to draw one for each device",
        name="rho",
        label=r"Activity $\rho$",
        always=True,
        load=lambda settings: as_range(settings["rho"]),
        shown=effective_activity,
        needs=_BERNOULLI,
    )
    active_devices: float | None = key(
        None, number(0, 1e12, "(]"), "mean number of active devices; rho is scaled to match", needs=_BERNOULLI
    )
    active_count: int | None = key(
        None,
        whole(0),
        "exact number of active devices; replaces rho",
        name="K",
        label="Active devices $K$",
        needs=_COUNTED,
        excludes=("rho", "active_devices"),
    )
    traffic: str | Traffic = key("asynchronous", one_of(KINDS), ", ".join(KINDS), always=True, load=_load_traffic)
    guard: int = key(
        1,
        whole(1, 1e6),
        "number of silent intervals after each asynchronous frame",
        always=True,
        needs=Condition("traffic=asynchronous", lambda values: values["traffic"] == "asynchronous"),
    )
    pilots: Any = key(
        "unit_modulus",
        _parse_pilots,
        f"{', '.join(PILOTS)}; or an L × N matrix as FILE.mat, .npz or .npy",
        always=True,
        reads=lambda file, values: read_pilots(file, shape=(values["L"], values["N"])),
        needs=SOURCED,
    )
    fixed_pilots: bool = key(
        False, flag, "use the same pilot codebook in all trials, drawn from the seed", needs=SOURCED
    )
    gain_spread_db: float = key(
        0.0, number(0, 120), "range in dB of the large-scale fading (gains), uniform around 0 dB", always=True
    )
    path_loss_exponent: float = key(
        0.0,
        number(0, 6),
        "path-loss exponent in a round radio cell with gain 1 at its edge; 0 turns path loss off",
        always=True,
    )
    min_distance: float = key(
        0.1,
        number(0.01, 1),
        "minimum distance to the receiver, as a fraction of the radius, or in km with area_km",
        always=True,
        needs=_PATH_LOSS,
    )
    shadowing_db: float = key(0.0, number(0, 20), "standard deviation of log-normal shadowing, in dB", always=True)
    power_control: float = key(
        0.0, number(0, 1), "fraction of its path loss in dB that a device compensates", needs=_PATH_LOSS
    )
    max_delay: int = key(
        0,
        whole(0, 1e4),
        "maximum delay of a pilot, in samples",
        label="Greatest delay $D$",
        needs=_CONSTANT_TRAFFIC,
    )
    access_points: int = key(
        1,
        whole(1, 1e4),
        "number of access points, each with M antennas at a random position",
        label="Access points $A$",
    )
    area_km: float | None = key(
        None,
        number(0, 1e4, "(]"),
        "side of a square area that replaces the round cell (gain 1 at 1 km); by default 1 with access points",
        label="Side of the area (km)",
    )
    stream_length: int | None = key(
        None,
        whole(1),
        "number of symbol intervals per trial; by default 10T",
        needs=Condition("window_step", lambda values: values.get("window_step")),
        derive=lambda values: 10 * values["T"],
    )
    data_symbols: int = key(0, whole(0, 1e6), "number of data symbols after each pilot", label="Data symbols $D$")
    modulation: str = key("qpsk", one_of(MODULATIONS), f"modulation of the data: {', '.join(MODULATIONS)}", needs=_DATA)
    data_power_db: float = key(
        0.0,
        number(-60, 60),
        "power of a data symbol relative to a pilot symbol, in dB",
        label="Data power (dB)",
        needs=_DATA,
    )
    snr_reference: str = key(
        "device",
        one_of(("device", "received")),
        "what snr is relative to: device (one with gain 1), or received (each trial's whole signal)",
        needs=_NO_LINK_BUDGET,
    )
    seed: int = key(
        0, whole(0, 2**63), "random seed; each trial depends only on the seed and its own number", always=True
    )
    cut_frames: bool = True
    parts: Sequence[Part] = ()

    def __init_subclass__(cls, name: str = "") -> None:
        if name:
            register(MODELS, name, cls)

    def __post_init__(self) -> None:
        for name in ("devices", "pilot_length", "window", "antennas"):
            checks.whole(name, getattr(self, name), low=1)
        check_later_keys(self)
        is_range = np.shape(self.activity) == (2,) and self.activity[0] <= self.activity[1]
        if not is_range:  # it is one number for all devices, or a mistake
            object.__setattr__(self, "activity", as_range(parse_activity("activity", self.activity)))
        if not isinstance(self.pilots, str):
            shaped("pilots", self.pilots, self._pilots_shape, np.complex64)
        elif self.pilots not in PILOTS:
            raise ValueError(f"unknown pilots {self.pilots!r}: {checks.suggestion(self.pilots, PILOTS)}")
        elif self.pilots == "zadoff_chu":
            zadoff_chu_roots(*self._pilots_shape)
        elif self.pilots == "dft":
            check_dft(*self._pilots_shape)
        if self.active_count is not None and self.active_count > self.devices:
            raise ValueError(f"K={self.active_count} is more than N={self.devices}")
        if not isinstance(self.parts, list | tuple) or not all(isinstance(part, Part) for part in self.parts):
            raise ValueError(f"parts must list instances of msgamp.Channel, Payload or FrontEnd, not {self.parts!r}")
        object.__setattr__(self, "parts", tuple(self.parts))
        # A subclass may not be able to give its dictionary yet, and only a receiver makes a stream a sliding window.
        traits = self.traits if self.parts else self._traits_of_keys
        check_fit(traits - {"sliding"}, parts=self.parts)
        self.traffic_model.check_activity("rho", *self.activity_range)
        if self.data_symbols:
            object.__setattr__(self, "modulation", checks.choice("modulation", self.modulation, MODULATIONS))
        for part in self.parts:
            part.check_in(self)

    @cached_property
    def traffic_model(self) -> Traffic:
        """The traffic model, which draws the activity and gives the receiver its prior."""
        return Traffic.of(self.traffic, pilot_length=self.pilot_length, window=self.window, guard=self.guard)

    @property
    def dictionary(self) -> Dictionary:
        """The atoms that the devices send."""
        for part in self.parts:
            if part.dictionary:
                return part.dictionary
        return Delays(self.max_delay) if self.max_delay else Dictionary()

    @cached_property
    def full_dictionary(self) -> Dictionary:
        """The dictionary of the trials: `dictionary`, with delays around it unless it allows for `max_delay` itself."""
        dictionary = self.dictionary
        if not self.max_delay or "delays" in dictionary.traits:
            return dictionary
        punctual = copy.copy(self)
        vars(punctual).update(max_delay=0)
        vars(punctual).pop("dictionary", None)  # a subclass may cache it
        if self._size_of(punctual.dictionary) != self._size_of(dictionary):
            return dictionary
        return Delays(self.max_delay, inner=dictionary)

    def _size_of(self, dictionary: Dictionary) -> tuple[int, int]:
        return dictionary.rows(self.pilot_length, self.devices), dictionary.atoms_per_device

    @property
    def traits(self) -> set[str]:
        """What kind of problem it gives. The traits decide its metrics, and what it combines with."""
        return self._traits_of_keys.union(self.full_dictionary.traits, *(part.traits for part in self.parts))

    @property
    def _traits_of_keys(self) -> set[str]:
        traits = self.traffic_model.all_traits(self.window)
        if self.stream_length:
            traits |= {"frames", "sliding"}
        if self.max_delay:
            traits.add("max_delay")
        if self.access_points > 1:
            traits.add("access_points")
        if self.data_symbols:
            traits.add("data")
        if self.snr_reference == "received":
            traits.add("received snr")
        return traits

    @property
    def activity_range(self) -> tuple[float, float]:
        """The range over which each ρ_n is uniform. With an exact count it is K/N, kept away from 0 and 1."""
        if self.active_count is None:
            return scaled_range(self.activity, self.devices, self.active_devices)
        fraction = min(max(self.active_count, 0.5), self.devices - 0.5) / self.devices
        return fraction, fraction

    @property
    def duration(self) -> int:
        """The number of intervals in a trial."""
        return self.stream_length or self.window

    def memory(self, entry_bytes: int) -> int:
        """Return roughly the bytes of one trial, with an estimator that needs `entry_bytes` for each entry of H."""
        atoms = self.devices * self.full_dictionary.atoms_per_device
        rows = self._rows
        columns = self.access_points * self.antennas
        estimator_bytes = atoms * self.window * (columns * entry_bytes + 8)
        stream_bytes = self.devices * (self.stream_length or 0) * (8 * columns + 8)
        signal_bytes = rows * (32 * atoms + 80 * self.duration * columns)
        data_bytes = self.data_symbols * (80 * columns + 16 * self.devices)
        return estimator_bytes + stream_bytes + signal_bytes + data_bytes

    def draw(self, seed: int | None = None, trial: int = 0) -> Draw:
        """Return trial number `trial`. It depends on the scenario, `seed` and `trial`, and on nothing else.

        >>> Scenario().draw(seed=0, trial=7).problem(snr=10).y.shape
        (32, 96, 2)
        """
        draw = self.ideal_draw(seed, trial)
        if self.data_symbols:
            uncoded = Payload(
                data_symbols=self.data_symbols, modulation=self.modulation, data_power_db=self.data_power_db
            )
            draw = draw.with_parts(uncoded)
        return draw.with_parts(*self.parts)

    def starting_from(self, ideal: Draw) -> Scenario:
        """Return this scenario with `ideal` in place of each trial's draw before the parts, as for a biased trial."""
        scenario = copy.copy(self)
        vars(scenario)["ideal_draw"] = lambda seed, trial: ideal
        return scenario

    def ideal_draw(self, seed: int | None = None, trial: int = 0) -> Draw:
        """Return a trial with independent Rayleigh fading, before any part is added to it."""
        draw, _ = self._draw_without_fading(self.seed if seed is None else seed, trial)
        rows, intervals = np.nonzero(draw.sender_support)
        channels = np.zeros(draw.sender_channels.shape, np.complex64)
        channels[rows, intervals] = rayleigh_channels(draw, draw.senders[rows])
        return draw.sending(channels)

    def _draw_without_fading(self, seed: int, trial: int) -> tuple[Draw, Array]:
        """Return a draw that lacks its channels and signal, and all its frames, cut or whole, as (device, start)."""
        traffic = self.traffic_model.for_trial(partial(generator, seed, trial), self.devices)
        traffic_rng = generator(seed, trial, "traffic")
        if traffic.has_own_activity:
            activity = traffic.activity_of(self.devices)
        else:
            activity = traffic_rng.uniform(*self.activity_range, self.devices)
        frames = traffic.draw(traffic_rng, activity, self.duration, self.active_count)

        length = traffic.frame_length
        is_whole = (frames[:, 1] >= 0) & (frames[:, 1] + length <= self.duration)
        if self.stream_length or not self.cut_frames:  # no window could hold a frame that the stream cuts
            frames = frames[is_whole]
            is_whole = is_whole[is_whole]

        senders = np.flatnonzero(np.bincount(frames[:, 0]))
        sender_of_frame = senders.searchsorted(frames[:, 0])
        support = np.zeros((len(senders), self.duration), bool)
        complete = np.zeros_like(support)
        for row, start, whole_frame in zip(
            sender_of_frame.tolist(), frames[:, 1].tolist(), is_whole.tolist(), strict=True
        ):
            intervals = slice(max(start, 0), start + length)
            support[row, intervals] = True
            complete[row, intervals] = whole_frame

        columns = self.access_points * self.antennas
        dictionary = self.full_dictionary
        draw = Draw(
            traffic=traffic,
            dictionary=dictionary,
            pilots=self._draw_pilots(seed, trial),
            activity=activity,
            gain=draw_gains(self, seed, trial),
            frames=frames[is_whole],
            senders=senders,
            sender_support=support,
            sender_complete=complete,
            sender_channels=np.broadcast_to(np.complex64(0), (*support.shape, columns)),
            signal=np.empty(0),
            noise=complex_normal(generator(seed, trial, "noise"), (self._rows, self.duration, columns)),
            truth=dictionary.draw_truth(partial(generator, seed, trial), self.devices),
            side_info=traffic.side_info,
            snr_reference=self.snr_reference,
            address=(seed, trial),
        )
        return draw, frames

    @cached_property
    def _rows(self) -> int:
        return self.full_dictionary.rows(self.pilot_length, self.devices)

    @property
    def _pilots_shape(self) -> tuple[int, int]:
        return self.pilot_length, self.devices * self.dictionary.pilots_per_device

    def _draw_pilots(self, seed: int, trial: int) -> Array:
        if not isinstance(self.pilots, str):
            return np.array(self.pilots, np.complex64, order="C")
        rng = generator(seed, trial, "codebook" if self.fixed_pilots else "pilots", fixed=self.fixed_pilots)
        return CODEBOOKS[self.pilots](rng, self._pilots_shape)


MODELS["standard"] = Scenario
