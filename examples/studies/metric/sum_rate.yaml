function: achievable_rate.py:sum_rate
label: Sum rate (bit/s/Hz)
options: {coherence: 200}
