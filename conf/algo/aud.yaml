estimator: aud
label: MSGAMP-AUD
