"""Activity detection and channel estimation for grant-free massive access.

MSGAMP is from R. B. Di Renna and R. C. de Lamare, "Dynamic message scheduling with activity-aware
residual belief propagation for asynchronous mMTC systems", arXiv:2103.04486, 2021. Equation and line
numbers in this package are that paper's.
"""

from msgamp import _released
from msgamp._codes import LDPC, Code, Decoded, ParityChecks, Polar
from msgamp._receivers.packets import Packets, detect_packets
from msgamp._receivers.stream import receive
from msgamp._receivers.window import estimate
from msgamp._structure.channel_prior import ChannelPrior
from msgamp._structure.quantiser import Quantiser
from msgamp.algorithms import ALGORITHMS
from msgamp.algorithms.schedulers import Beliefs
from msgamp.data import MODULATIONS, Modulation
from msgamp.data._format import PacketFormat
from msgamp.dictionaries import Alternatives, Delays, SeveralPilots
from msgamp.estimates import Estimate
from msgamp.models._channels.antennas import AntennaCorrelation, LocalScattering, Rician
from msgamp.models._channels.base import Channel
from msgamp.models._channels.multipath import Multipath
from msgamp.models._channels.offsets import FrequencyOffset
from msgamp.models._front_ends.adc import ADC
from msgamp.models._front_ends.base import FrontEnd
from msgamp.models._payloads.base import Payload
from msgamp.models._payloads.coding import Coding, Spreading
from msgamp.models._payloads.unsourced import Encoder, Unsourced
from msgamp.models.draw import Draw
from msgamp.models.scenario import Scenario
from msgamp.models.waveform import Waveform
from msgamp.problem import Dictionary, Problem
from msgamp.sampling import importance_sample
from msgamp.streams.frames import Frame
from msgamp.traffic import (
    AsynchronousTraffic,
    EventTraffic,
    IndependentTraffic,
    MarkovTraffic,
    SynchronousTraffic,
    Traffic,
)

_released.install()

__version__ = "0.3.0"
__all__ = [
    "ADC",
    "ALGORITHMS",
    "LDPC",
    "MODULATIONS",
    "Alternatives",
    "AntennaCorrelation",
    "AsynchronousTraffic",
    "Beliefs",
    "Channel",
    "ChannelPrior",
    "Code",
    "Coding",
    "Decoded",
    "Delays",
    "Dictionary",
    "Draw",
    "Encoder",
    "Estimate",
    "EventTraffic",
    "Frame",
    "FrequencyOffset",
    "FrontEnd",
    "IndependentTraffic",
    "LocalScattering",
    "MarkovTraffic",
    "Modulation",
    "Multipath",
    "PacketFormat",
    "Packets",
    "ParityChecks",
    "Payload",
    "Polar",
    "Problem",
    "Quantiser",
    "Rician",
    "Scenario",
    "SeveralPilots",
    "Spreading",
    "SynchronousTraffic",
    "Traffic",
    "Unsourced",
    "Waveform",
    "detect_packets",
    "estimate",
    "importance_sample",
    "receive",
]
