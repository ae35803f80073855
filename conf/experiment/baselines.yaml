# @package _global_
# All detectors against each other, on every model. Message passing gets the iterations that it needs to converge.
trials: 300
grids:
  # The paper's scenario, and the same as the load rises past L active devices.
  - {algo: [gamp, hygamp, arbp, mmv_amp, vamp, covariance, somp, ep, genie], snr: [0, 5, 10], trials: 100}
  - {algo: [hygamp, arbp, vamp, ep, genie], rho: [0.1, 0.2, 0.3], iterations: 30, trials: 50}
  # One crowded slot, with known and with unknown gains.
  - {scenario: crowded_slot, K: 50, learn: none, M: [10, 20, 40], algo: [hygamp, arbp, mmv_amp, vamp], iterations: 40}
  - {scenario: crowded_slot, K: 50, learn: none, M: [10, 20, 40], algo: [ep, covariance, box, clmp, somp, genie]}
  - {scenario: crowded_slot, K: 50, learn: none, algo: sbl, trials: 100}
  - {scenario: crowded_slot, K: 50, algo: [ep, covariance, clmp]}
  - {scenario: link_budget, algo: [ep, covariance, box, genie], trials: 1000}
  - {scenario: link_budget, algo: mmv_amp, iterations: 40, trials: 1000}
  - {scenario: delays, algo: [ep, covariance, box, genie]}
  - {scenario: delays, algo: [hygamp, arbp, mmv_amp], iterations: 40}
  - {scenario: cell_free, L: 20, algo: [ep, covariance, box, genie]}
  - {scenario: cell_free, L: 20, algo: mmv_amp, iterations: 40}
  # Samples as a radio records them. The paper's schedulers need an atom for each start, and so a short stream.
  - {scenario: waveform, algo: [frame_search, matched_filter, genie], trials: 50}
  - {scenario: waveform, T: 128, algo: [frame_search, matched_filter, genie], trials: 100}
  - {scenario: waveform, T: 128, algo: [hygamp, arbp], iterations: 30, trials: 100}
