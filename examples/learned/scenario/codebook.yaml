# @package _global_
# One slot, with one codebook for training and for all trials.
traffic: synchronous
N: 100
L: 16
T: 1
M: 4
rho: 0.08
pilots: qpsk
fixed_pilots: true
threshold: 0.5
