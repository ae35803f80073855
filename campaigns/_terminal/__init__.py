"""The terminal of a running command: progress lines, notes and Ctrl-C."""
