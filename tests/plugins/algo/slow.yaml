estimator: faulty.py:slow
