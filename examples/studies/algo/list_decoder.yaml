estimator: unsourced.py:list_decoder
label: List decoder
