estimator: faulty.py:faulty
