"""The dictionaries of atoms beyond plain pilots. Each module here defines one kind of atom."""

from msgamp.dictionaries.alternatives import Alternatives
from msgamp.dictionaries.delays import Delays
from msgamp.dictionaries.several_pilots import SeveralPilots
from msgamp.dictionaries.starts import FrameStarts

__all__ = ["Alternatives", "Delays", "FrameStarts", "SeveralPilots"]
