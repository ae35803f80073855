# @package _global_
# One slot in which each of 16 devices sends 80 QPSK symbols after its pilot.
traffic: synchronous
N: 200
K: 16
L: 20
T: 1
M: 16
pilots: qpsk
data_symbols: 80
snr: 0
threshold: 0.5
algo: ep
