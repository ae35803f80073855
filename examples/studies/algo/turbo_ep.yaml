estimator: subcarriers.py:turbo_ep
label: EP on all subcarriers
