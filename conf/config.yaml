# The defaults: the paper's setting. `python -m campaigns.run --help` explains each key.
defaults:
  - _self_
  - algo: arbp
  - scheduler: null
  - sparsity: null
  - scenario: paper
  - experiment: null

snr: 10
seed: 0

N: 128
L: 32
T: null
M: 2
rho: [0.01, 0.05]
active_devices: null
traffic: asynchronous
guard: 1
pilots: unit_modulus
gain_spread_db: 0
path_loss_exponent: 0
min_distance: 0.1
shadowing_db: 0

# null leaves each algorithm its own default.
iterations: null
damping: null
tolerance: null
iteration_unit: null
options: {}

threshold: 0.9
learn: none
noise_error_db: 0
activity_factor: 1
window_step: null
stream_length: null

trials: 1000
min_trials: 100
target_width_db: null
target_error_trials: null

campaign: null
workers: null
time_budget: null
batch_size: null
batch_seconds: 3
accept_code_change: false
ray:
  address: null
