# @package _global_
# Up to three alarms wake far more devices than a pilot has symbols. Lengths are in metres.
# From the repository wxdwu/transformer_activity_detection, commit 90c61b7b.
traffic: events
disc_radius: 500
events: 3
mean_events: 1
wake: gaussian
wake_distance: 120
wake_probability: 0.9
background_activity: 0.005
N: 200
L: 10
T: 1
M: 32
pilots: gaussian
snr: 20
snr_reference: received
threshold: 0.5
target_pfa: 0.095
