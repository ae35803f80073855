estimator: mmv_amp
label: MMV-AMP
