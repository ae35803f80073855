# @package _global_
# The data detectors against each other: over the SNR, and where detection is harder.
scenario: data
data_detector: [lmmse, ep, joint, genie]
trials: 1000
grids:
  - {snr: [-4, 0, 4, 8]}
  - {snr: 4, gain_spread_db: 20, trials: 300}
  - {snr: 10, M: 12, trials: 300}
  - {snr: 14, modulation: 16qam, trials: 300}
