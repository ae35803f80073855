"""Reading users' recordings, and writing what the receiver finds in them.

`recording.open_recording` is the entry point for reading. It works in these steps:

1. `sources` lets `files` (with `matlab` and `_tables`), `samples` or `wav` open the file. They describe each array in
   it as a `stored.Stored`, and its sample rate and gaps as a `radio.Radio`.
2. `variables` decides which array is the signal Y, which the pilots Φ, and so on.
3. `layouts` puts their axes in the standard order.

`pilots` reads a file of pilots, `results` writes the output files, and `fit` checks that the results are plausible.
"""
