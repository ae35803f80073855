# @package _global_
# How close ep is to the optimal detector. Larger scenarios get fewer trials, sweeps and chains.
algo: [ep, gibbs, gibbs_oracle]
grids:
  - {scenario: link_budget, trials: 500}
  - {scenario: [events, alarms], trials: 150}
  - {scenario: crowded_slot, K: 50, learn: none, options.sweeps: 200, options.chains: 2, trials: 60}
  - {scenario: delays, options.sweeps: 200, options.chains: 2, trials: 30}
  - {scenario: cell_free, L: 20, options.sweeps: 100, options.chains: 2, trials: 30}
  - {scenario: paper, snr: 0, options.sweeps: 20, options.chains: 2, trials: 30}
  - {scenario: markov, options.sweeps: 200, options.chains: 2, trials: 6}
