estimator: genie
label: Genie bound
