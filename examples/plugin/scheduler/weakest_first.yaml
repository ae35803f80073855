function: mine.py:weakest_first
