# @package _global_
# Error rates down to 1e-7 in the paper's scenario, and to 1e-9 in a slot, by importance sampling.
sampling: importance
target_relative_width: 0.25
grids:
  # Above 20 dB, message passing needs more than the paper's 10 iterations.
  - {algo: [hygamp, rbp, arbp], snr: [0, 5, 10, 15, 20, 26], iterations: 20, trials: 3000}
  - {algo: [ep, covariance], scenario: rare_slot, M: [16, 24, 32, 48, 64, 72], trials: 15000}
