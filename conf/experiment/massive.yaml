# @package _global_
# More and more devices, of which four are active at a time.
algo: [hygamp, arbp, genie]
active_devices: 4
snr: 10
grids:
  - {N: [128, 1000], trials: 500}
  - {N: 10000, trials: 100}
  - {N: [100000, 300000], trials: 20}
