# @package _global_
# The paper's evaluation, under our defaults and under other readings of its text.
trials: 10000
grids:
  - {algo: [gamp, hygamp, aud, rbp, arbp, ohygamp, oarbp, genie], snr: [0, 2, 4, 6, 8, 10]}
  - {algo: arbp, M: [1, 4, 8], snr: [0, 2, 4, 6, 8, 10]}
  # As printed: (15) over the whole window; each block update an iteration; and both.
  - {algo: [hygamp, aud, rbp, arbp], sparsity: window, snr: [0, 8, 10]}
  - {algo: [aud, rbp, arbp], iteration_unit: step, sparsity: [frame, window], snr: [0, 8, 10]}
  - {algo: arbp, sparsity: [frame, window], iteration_unit: [pass, step], M: [1, 4, 8], snr: 0}
  # One fixed damping for all, the oracle included.
  - {algo: [hygamp, aud, rbp, arbp, ohygamp], damping: 0.6, snr: [0, 8, 10]}
  - {algo: arbp, damping: 0.6, M: [1, 4, 8], snr: 0}
