estimator: mine.py:matched_filter
label: Matched filter
