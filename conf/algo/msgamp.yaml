estimator: msgamp
label: MSGAMP
