# @package _global_
# Four slots with Markov activity, at a noise variance of 0.05.
traffic: markov
stay_probability: 0.75
T: 4
N: 1000
L: 200
M: 1
rho: 0.1
pilots: gaussian_equal_norm
# With pilots of norm 1, this is 13 dB: 10 log10(1 / 0.05) − 10 log10(L).
snr: -10
