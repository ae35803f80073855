# @package _global_
# MSGAMP against the field's usual methods.
algo: [gamp, hygamp, arbp, mmv_amp, vamp, covariance, somp, genie]
trials: 100
grids:
  - {snr: [0, 5, 10]}
  - {scenario: massive_mimo, M: [1, 4, 16, 64], snr: 0}
  # The load rises past L active devices, in both scenarios.
  - {rho: [0.05, 0.1, 0.15, 0.2, 0.3], snr: 10, iterations: 20, trials: 40}
  - {scenario: massive_mimo, M: 64, rho: [0.025, 0.05, 0.075, 0.1, 0.15, 0.2], snr: 0, iterations: 20, trials: 40}
