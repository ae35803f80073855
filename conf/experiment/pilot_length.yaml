# @package _global_
# Throughput against the pilot length, in a frame of 100 symbols. Each symbol for the pilot is one less for the data.
scenario: data
data_detector: [lmmse, ep, joint, genie]
snr: 4
trials: 200
grids:
  - {L: 10, data_symbols: 90}
  - {L: 12, data_symbols: 88}
  - {L: 14, data_symbols: 86}
  - {L: 16, data_symbols: 84}
  - {L: 20, data_symbols: 80}
  - {L: 28, data_symbols: 72}
  - {L: 40, data_symbols: 60}
  - {L: 56, data_symbols: 44}
