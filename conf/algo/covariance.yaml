estimator: covariance
label: Covariance ML
