# Messages of 10 bits in 40 channel uses.
model: unsourced
traffic: synchronous
T: 1
N: 1024
K: 40
M: [8, 12, 16, 24]
L: 40
snr: -5
pilots: gaussian_equal_norm
fixed_pilots: true
algo: list_decoder
options: {detector: [covariance, ep]}
metrics: per_user_error
trials: 100
