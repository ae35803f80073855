function: mine.py:tempered
