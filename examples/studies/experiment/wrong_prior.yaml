# The devices stay active with the probability 0.75, and the receiver assumes each of these values in turn.
scenario: markov
model: assumed_stay
model_options.stay: [0.3, 0.5, 0.75, 0.9, 0.99]
algo: hygamp
iterations: 40
trials: 100
