# @package _global_
# One synchronous slot, with many devices and many antennas.
traffic: synchronous
N: 1000
L: 64
T: 1
M: 16
rho: 0.05
