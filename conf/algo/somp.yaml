estimator: somp
label: SOMP
