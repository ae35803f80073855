estimator: hygamp
label: HyGAMP
