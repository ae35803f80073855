function: pilot_choice.py:bit_errors
label: Bit error rate
kind: rate
