# @package _global_
# The gain from the prior of correlated activity, and whether the order of the updates matters under it.
trials: 1000
grids:
  - {scenario: markov, algo: [hygamp, aud, rbp, arbp, vamp], iterations: [10, 40], trials: 100}
  - {scenario: markov, algo: ep, trials: 100}
  - {scenario: markov, algo: hygamp, prior: [learned, independent], iterations: 40, trials: 100}
  - {scenario: [events, alarms], algo: ep, prior: [matched, independent]}
  - {scenario: [events, alarms], algo: [hygamp, aud, rbp, arbp, vamp], iterations: 30, trials: 300}
