estimator: ohygamp
label: Oracle HyGAMP
