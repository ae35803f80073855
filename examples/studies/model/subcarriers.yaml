function: subcarriers.py:subcarriers
