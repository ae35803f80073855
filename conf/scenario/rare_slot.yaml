# @package _global_
# A small slot whose error rates fall to 1e-9 as M grows to 64; see sampling=importance.
traffic: synchronous
T: 1
N: 200
L: 24
K: 12
M: 32
pilots: qpsk
snr: -5
threshold: 0.5
