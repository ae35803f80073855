# More bits need more pilots per device, and so longer pilots for the same error rate.
model: pilot_choice
model_options: {bits: [1, 2, 4]}
N: 100
rho: 0.1
M: 16
L: [8, 12, 16, 20]
snr: 0
pilots: qpsk
threshold: 0.5
algo: [ep, mmv_amp]
metrics: bit_errors
trials: 200
