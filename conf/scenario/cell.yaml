# @package _global_
# Devices spread over a cell. `snr` is that of an unshadowed device at its edge.
path_loss_exponent: 3.76
min_distance: 0.2
shadowing_db: 4
