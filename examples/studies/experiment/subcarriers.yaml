# `ep` sees the first subcarrier alone.
model: subcarriers
traffic: synchronous
T: 1
N: 200
K: 10
M: 2
L: [8, 12, 16, 20]
snr: 0
threshold: 0.5
algo: [ep, turbo_ep]
trials: 200
