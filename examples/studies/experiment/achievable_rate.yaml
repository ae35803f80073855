# Longer pilots give better channel estimates, and leave fewer symbols for data.
traffic: synchronous
T: 1
N: 400
K: 20
M: 32
L: [12, 16, 24, 32, 48, 64, 96]
snr: 0
pilots: gaussian
algo: [ep, mmv_amp, genie]
metrics: sum_rate
trials: 200
