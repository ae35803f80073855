"""Parts of `python -m msgamp`: `arguments` defines its flags, and `waveform` runs and checks a waveform's receiver."""
