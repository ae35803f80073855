estimator: vamp
label: VAMP
