estimator: arbp
label: MSGAMP-ARBP
