# @package _global_
# The errors of the waveform's receiver under several conditions. A trial holds about 120 frames.
scenario: waveform
trials: 25
snr: 10
grids:
  - {snr: [-5, 0, 5], M: [1, 4], algo: [frame_search, matched_filter]}
  - {snr: 0, learn: all}
  - {frequency_offset: [0, 0.25, 0.5, 1, 4], fractional_delay: 0.5}
  - {frequency_offset: 0.25, fractional_delay: 0.5, learn: all, gain_spread_db: [0, 30]}
