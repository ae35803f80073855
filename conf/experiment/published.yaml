# @package _global_
# The settings of published figures. The report draws our curves over their points.
trials: 1000
grids:
  - {scenario: crowded_slot, algo: covariance, K: [20, 40], M: [10, 20, 30, 40, 50]}
  - {scenario: crowded_slot, algo: clmp, K: 40, M: [10, 20, 30, 40, 50]}
  - {scenario: link_budget, algo: box}
  - {scenario: link_budget, algo: box, rho: 0.1}
  - {scenario: markov, algo: hygamp, iterations: 40, trials: 100}
  - {scenario: events, algo: ep, metrics: nmse_mean_db}
  - {scenario: events, algo: sbl, options.power_threshold: 0.181, iterations: 500, metrics: nmse_mean_db}
  - {scenario: alarms, algo: ep}
