function: unsourced.py:unsourced
