# @package _global_
# The trained network against message passing, and against the optimal detector.
scenario: codebook
algo: [lamp, mmv_amp, ep, gibbs]
snr: [-5, 0]
trials: 300
