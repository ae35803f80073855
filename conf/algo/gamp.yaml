estimator: gamp
label: GAMP
