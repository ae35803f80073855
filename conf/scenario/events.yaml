# @package _global_
# Two events wake about 10 of 400 devices. From the repository dilankaul/cgap-sbl-jadce, commit 40a3a3c8.
traffic: events
disc_radius: 40
events: 2
wake: exponential
wake_distance: 3.78
wake_range: 15
N: 400
L: 20
T: 1
M: 4
pilots: qpsk
snr: 12
snr_reference: received
threshold: 0.5
