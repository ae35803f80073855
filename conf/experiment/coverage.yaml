# @package _global_
# Trials for `python -m analysis.coverage`: from well-behaved cells to those whose errors come from rare failures.
seed: 11
trials: 10000
grids:
  - {algo: [hygamp, gamp, rbp, arbp], snr: [0, 8]}
  - {algo: [hygamp, aud, rbp, arbp, genie], N: 32, L: 8, T: 24, rho: 0.05, snr: [4, 12]}
  - {algo: [hygamp, arbp], N: 32, L: 8, T: 24, rho: 0.05, snr: 4, window_step: 16, stream_length: 56}
  - {algo: [hygamp, arbp, mmv_amp], scenario: massive_mimo, N: 256, L: 32, M: [4, 12], snr: 0}
  - {algo: [hygamp, arbp], scenario: cell, N: 64, L: 16, T: 32, snr: 0}
  - {algo: [ep, covariance], scenario: rare_slot, M: [24, 48], sampling: importance}
  - {algo: [hygamp, arbp], snr: 12, sampling: importance}
