function: wrong_prior.py:assumed_stay
