# @package _global_
# Each algorithm's best damping, on a seed that no other experiment uses.
# The gain spread is there because too large a damping factor fails there first.
seed: 1
trials: 300
snr: [0, 10, 20]
gain_spread_db: [0, 30]
grids:
  - algo: [gamp, hygamp, aud, rbp, arbp, ohygamp, oarbp]
    damping: [0.5, 0.6, 0.7, 0.8, 0.9, 1.0, adaptive]
  - algo: [mmv_amp, vamp]
    damping: [0.5, 0.6, 0.7, 0.8, 0.9, 1.0]
